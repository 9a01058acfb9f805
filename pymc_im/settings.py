"""The settings of a fit, and checks on the arguments that users pass."""

import difflib
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_im.engine.replicates.simulation import Resources
from pymc_im.engine.replicates.workers import available_cores
from pymc_im.families.base import Family, resolve_family

RandomSeed = int | np.random.Generator | np.random.RandomState | list[int] | None

DEFAULT_CORES = 4  # at most, as in `pm.sample`
MOST_REPLICATES = 10**7  # more are taken for a typing error
MOST_CORES = 1024  # likewise
MCMC_KEYWORDS = frozenset(
    [
        "tune",
        "step",
        "nuts",
        "nuts_sampler",
        "nuts_sampler_kwargs",
        "target_accept",
        "max_treedepth",
        "init",
        "jitter_max_retries",
        "n_init",
        "trace",
        "discard_tuned_samples",
        "compute_convergence_checks",
        "keep_warning_stat",
        "callback",
        "mp_ctx",
        "blas_cores",
        "progressbar_theme",
        "step_scale",
        "early_max_treedepth",
    ]
)
HONOURED_KEYWORDS = frozenset(
    {"idata_kwargs", "compile_kwargs", "backend", "quiet", "return_inferencedata"}
)
IDATA_KEYWORDS = frozenset(
    {"coords", "dims", "log_likelihood", "log_prior", "include_transformed", "save_warmup"}
)
BACKEND_MODES = {"numpy": None, "numba": "NUMBA", "c": "CVM", "jax": None}


@dataclass(frozen=True)
class Settings:
    """All that decides a fit's numbers, besides the model."""

    alpha: float
    family: Family
    replicates: int
    nuisance: str
    seed: int

    @classmethod
    def checked(
        cls,
        alpha: float,
        family: str | Family,
        replicates: int,
        nuisance: str,
        random_seed: RandomSeed,
    ) -> "Settings":
        alpha = probability("alpha", alpha)
        replicates = whole("replicates", replicates, 0, MOST_REPLICATES)
        if 0 < replicates < 1 / alpha:
            raise ValueError(
                f"`replicates={replicates}` cannot resolve a contour of alpha = {alpha:g}. Use at "
                f"least {int(np.ceil(1 / alpha))}, or 0 for the large-sample answer."
            )
        nuisance = one_of("nuisance", nuisance, "sup", "plugin")
        return cls(alpha, resolve_family(family), replicates, nuisance, seed_from(random_seed))


def whole(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"`{name}` must be {limit}, not {value}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{name}` must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def seed_from(random_seed: RandomSeed) -> int:
    """Reduce any of PyMC's kinds of seed to one integer that netCDF can store."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = [int(word) for word in random_seed.randint(2**31 - 1, size=4)]
    try:
        return int(np.random.default_rng(random_seed).integers(2**63 - 1))
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`random_seed` must be a non-negative integer or a NumPy Generator, not "
            f"{random_seed!r}."
        ) from error


def resources_from(cores: int | None, executor: Executor | None) -> Resources:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor; for Dask, pass "
            "`client.get_executor()`."
        )
    if cores is None:
        return Resources(min(available_cores(), DEFAULT_CORES), executor)
    return Resources(whole("cores", cores, 1, MOST_CORES), executor)


def ignored_keywords(keywords: Mapping[str, Any], own: list[str]) -> list[str]:
    """Check `pm.sample`'s keywords, and return those that have no meaning here."""
    for key in keywords:
        if key not in MCMC_KEYWORDS | HONOURED_KEYWORDS:
            close = difflib.get_close_matches(key, [*own, *HONOURED_KEYWORDS], 1)
            raise TypeError(
                f"Unexpected keyword argument {key!r}."
                + (f" Did you mean {close[0]!r}?" if close else "")
            )
    if not keywords.get("return_inferencedata", True):
        raise ValueError(
            "`return_inferencedata=False` is not supported: an IM has no MultiTrace. Leave it out."
        )
    unknown = set(keywords.get("idata_kwargs") or ()) - IDATA_KEYWORDS
    if unknown:
        raise TypeError(
            f"`idata_kwargs` does not take {sorted(unknown)}. It takes {sorted(IDATA_KEYWORDS)}."
        )
    return [key for key in keywords if key in MCMC_KEYWORDS]


def compile_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return arguments for `pytensor.function`; none means the NumPy backend."""
    options = dict(keywords.get("compile_kwargs") or {})
    if keywords.get("backend") is not None:
        if "mode" in options:
            raise ValueError('Give either `backend` or `compile_kwargs={"mode": ...}`, not both.')
        mode = BACKEND_MODES[one_of("backend", str(keywords["backend"]).lower(), *BACKEND_MODES)]
        options = {**options, "mode": mode} if mode else {}
    # JAX would compile again for each size of batch, and cannot run in a forked worker.
    return {} if str(options.get("mode")).upper() == "JAX" else options
