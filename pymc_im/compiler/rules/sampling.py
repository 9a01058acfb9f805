"""Draw from a PyTensor random variable, without its per-element Python loops."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random import basic
from pytensor.tensor.random.op import RandomVariable
from scipy.special import softmax

from pymc_im.compiler.rules.base import aligned, is_builtin
from pymc_im.upstream.private import CARRV, ICARRV, is_custom

KEPT_MAPS = 2  # whose decomposition is kept; a model seldom has more


def _bernoulli(rng: np.random.Generator, p: np.ndarray, size: Any) -> np.ndarray:
    if not np.all((p >= 0) & (p <= 1)):
        raise ValueError("a probability is outside [0, 1]")
    return rng.random(np.shape(p) if size is None else size) < p


def _categorical(rng: np.random.Generator, p: np.ndarray, size: Any) -> np.ndarray:
    uniform = rng.random(p.shape[:-1] if size is None else size)
    return np.sum(np.cumsum(p, axis=-1)[..., :-1] <= np.asarray(uniform)[..., None], axis=-1)


def _multinomial(rng: np.random.Generator, n: np.ndarray, p: np.ndarray, size: Any) -> np.ndarray:
    return rng.multinomial(n, p / p.sum(axis=-1, keepdims=True), size)


def _dirichlet(rng: np.random.Generator, a: np.ndarray, size: Any) -> np.ndarray:
    shape = a.shape if size is None else (*size, a.shape[-1])
    if np.any(a <= 0):
        raise ValueError("a concentration is not positive")
    # With a small concentration, all the gamma variates of a row could underflow.
    logs = np.log(rng.gamma(a + 1, size=shape)) - rng.standard_exponential(shape) / a
    return softmax(logs, axis=-1)


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map's matrix is the same at every call, and a large one takes seconds to decompose."""
    places = np.flatnonzero(matrix)
    return _cached_spectrum(
        len(matrix), places.tobytes(), matrix.flat[places].astype(float).tobytes()
    )


@lru_cache(maxsize=KEPT_MAPS)
def _cached_spectrum(size: int, places: bytes, entries: bytes) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.zeros((size, size))
    matrix.flat[np.frombuffer(places, np.intp)] = np.frombuffer(entries)
    return np.linalg.eigh(matrix)


def _car(
    rng: np.random.Generator, mu: Any, links: Any, alpha: Any, tau: Any, valid: Any, size: Any
) -> np.ndarray:
    """Draw from the logp. PyMC's sampler takes no batch, and squares the covariance."""
    links = np.reshape(
        links.item().toarray() if links.dtype == object else links, (mu.shape[-1],) * 2
    )
    if not (np.all(valid) and np.all(np.abs(alpha) < 1) and np.all(tau > 0)):
        raise ValueError("W, alpha or tau is outside its range")
    root = 1 / np.sqrt(links.sum(axis=0))
    values, vectors = _spectrum(links * np.outer(root, root))
    precisions = tau[..., None] * (1 - alpha[..., None] * values)
    shape = np.broadcast_shapes(mu.shape, precisions.shape) if size is None else (*size, len(root))
    return mu + (rng.normal(size=shape) / np.sqrt(precisions)) @ vectors.T * root


def _icar(rng: np.random.Generator, links: Any, sigma: Any, slack: Any, size: Any) -> np.ndarray:
    """Draw from the logp on a connected map, where the mean has the deviation `slack`."""
    count = links.shape[-1]
    links = links.reshape(count, count)
    values, vectors = _spectrum(np.diag(links.sum(axis=0)) - links)
    batch = np.broadcast_shapes(sigma.shape, slack.shape) if size is None else size
    contrasts = rng.normal(size=(*batch, count - 1)) / np.sqrt(values[1:]) @ vectors[:, 1:].T
    return sigma[..., None] * contrasts + slack[..., None] * rng.normal(size=(*batch, 1))


_VECTORISED: dict[type, Callable[..., np.ndarray]] = {
    basic.BernoulliRV: _bernoulli,
    basic.CategoricalRV: _categorical,
    basic.MultinomialRV: _multinomial,
    basic.DirichletRV: _dirichlet,
    CARRV: _car,
    ICARRV: _icar,
}


def sampler(op: RandomVariable) -> Callable[..., tuple[np.random.Generator, np.ndarray]]:
    """Return the node's function. It advances the generator in place."""
    draw = _VECTORISED.get(type(op), op.rng_fn)

    def run(
        rng: np.random.Generator, size: Any, *parameters: Any
    ) -> tuple[np.random.Generator, np.ndarray]:
        shape = None if size is None else tuple(int(length) for length in size)
        return rng, np.asarray(draw(rng, *map(np.asarray, parameters), shape), op.dtype)

    return run


def is_users(op: RandomVariable) -> bool:
    """Whether a user wrote the sampler, who need not have allowed for a larger `size`."""
    return is_custom(op) or not is_builtin(op)


def batch_sampler(
    node: Apply, flags: list[bool]
) -> Callable[..., tuple[np.random.Generator, np.ndarray]]:
    """Return a function that draws the node for each row, in one call with a larger `size`."""
    op, draw = node.op, sampler(node.op)
    depth = op.batch_ndim(node)

    def run(count: int, rng: np.random.Generator, size: Any, *parameters: Any) -> Any:
        padded = [
            aligned(value, depth + core) if flag else np.asarray(value)
            for value, flag, core in zip(parameters, flags[2:], op.ndims_params, strict=True)
        ]
        if size is None:
            shapes = (
                p.shape[flag : p.ndim - core]
                for p, flag, core in zip(padded, flags[2:], op.ndims_params, strict=True)
            )
            size = np.broadcast_shapes(*shapes)
        return draw(rng, (count, *size), *padded)

    return run
