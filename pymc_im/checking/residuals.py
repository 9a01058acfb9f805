"""Quantile residuals of an observed variable, given the parameters and the latents.

Continuous latents are at their mode, and discrete ones are drawn given the data.

An independent row has the normal quantile of its cdf. In an atom, that is taken at a random place.
A series or a multivariate row has no such cdf, so each element gets the slope of the log-density
there, or for counts its distance from the mean, scaled to unit variance. For a normal vector that
slope is the element's residual given all the others.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri, ndtri_exp

from pymc_im.arrays import TINY, Array
from pymc_im.compiler.density import gradient_of
from pymc_im.compiler.elements import with_known_shapes
from pymc_im.compiler.graphs import guard_parameters, is_random, plain, without_compiler
from pymc_im.compiler.program import Program, batched_program
from pymc_im.errors import ModelError
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.joint_axes import core_axes
from pymc_im.model.observations import fill_missing, with_imputed
from pymc_im.prediction.outcomes import Scale, Scorer
from pymc_im.upstream.private import CensoredRV, PartialObservedRV, distribution_mean

LARGEST = 8.0  # a cdf has rounded to one by this score
FAR = 100  # spreads from a draw, where only a bounded side has no density
DIGITS = 9  # of its range, to which a fitted mean is rounded, so that equal rows tie

Arguments = Sequence[Array]
"""Batches of the parameters' coordinates, the latents', and the data."""


@dataclass(frozen=True)
class Residuals:
    """Each array has the axes (data set, row).

    `randomised` are standard normal at the true parameter. `middle` are taken at each atom's
    middle, and so have no noise of their own. `zeros` holds the chance of a count of zero.
    """

    values: Array
    randomised: Array
    middle: Array
    fits: Array
    zeros: Array | None


class Variate:
    """One observed variable. `pilot` holds data sets simulated at the estimate.

    If the support `moves`, a fit may put its end on a row, whose score is then mere rounding.
    """

    def __init__(self, linked: LinkedModel, rv: Variable, pilot: Arguments, moves: bool) -> None:
        self._limits = np.array([-LARGEST, LARGEST])
        compiled, self.name = linked.compiled, str(rv.name).removesuffix("_observed")
        latents = compiled.joint.latents.inputs if compiled.joint else []
        inputs = [*linked.space.inputs, *latents, *compiled.discrete.inputs.values()]
        inputs += compiled.outcomes.values()
        self._place, own = inputs.index(compiled.outcomes[rv]), compiled.outcomes[rv]
        given = {**compiled.constants, **compiled.space.values, **compiled.outcomes}
        given |= compiled.joint.values if compiled.joint else {}
        given |= compiled.discrete.inputs
        del given[rv]
        dist, value, kept = plain([rv], given)[0], own, ...
        if isinstance(dist.owner.op, PartialObservedRV):
            imputed = given.get(rv.owner.outputs[1])
            dist, value, kept = (
                fill_missing(dist, own) if imputed is None else with_imputed(dist, own, imputed)
            )
        sample = {**linked.fixed, **{v: x[0] for v, x in zip(inputs, pilot, strict=True)}}

        def program_of(build: Callable[[], Any]) -> Program | None:
            with (
                suppress(NotImplementedError, TypeError, UndefinedMomentException, ValueError),
                without_compiler(),
            ):
                graph = with_known_shapes(guard_parameters([build()]), sample)[0]
                if not any(map(is_random, ancestors([graph]))):
                    return batched_program(inputs, [graph], linked.fixed)
            return None

        def rows_of(function: Callable[[], Any]) -> Program | None:
            return program_of(lambda: pt.broadcast_to(function(), value.shape)[kept])

        draws = pilot[self._place].reshape(len(pilot[0]), -1)
        self.is_discrete, self._is_joint = draws.dtype.kind != "f", bool(core_axes(dist))
        self.is_count = (
            self.is_discrete and not self._is_joint and draws.max() > 1 and draws.min() >= 0
        )
        base = dist.owner.inputs[0] if isinstance(dist.owner.op, CensoredRV) else dist
        self._mean = rows_of(lambda: distribution_mean(base))
        spreads, self._reference = draws.std(axis=0), np.median(draws)
        self._spreads = np.where(spreads == 0, 1.0, spreads)
        density = partial(pm.logp, dist, value, warn_rvs=False)
        if not self._is_joint:
            self._density = rows_of(density)
            self._cdf = rows_of(partial(pm.logcdf, dist, value, warn_rvs=False))
            if self._density is None:
                raise ModelError(
                    f"The logp of {self.name} has no term for each row, so it has no residuals. "
                    "Have it return one, or give its pm.CustomDist a `signature`."
                )
            for side in (0, 1) if moves and not self.is_discrete else ():
                far = draws + (2 * side - 1) * FAR * self._spreads
                if not np.isfinite(self._at(self._density, pilot, far)).any():
                    self._limits[side] = (1 - 2 * side) * ndtri(1 / (draws.shape[1] + 2))
            return
        self._slope = None
        if not self.is_discrete:
            self._slope = program_of(lambda: -(gradient_of(density().sum(), [own]) or [None])[0])
        raw = self._raw(pilot, draws, np.random.default_rng(0))
        self._centres, self._spreads = np.nanmean(raw, axis=0), np.nanstd(raw, axis=0) + TINY

    def residuals(self, arguments: Arguments, rng: np.random.Generator) -> Residuals:
        values = arguments[self._place].reshape(len(arguments[0]), -1)
        fits, zeros = self._fits(arguments, values), None
        if self._is_joint:
            scores = np.array(
                [(self._raw(arguments, values, rng) - self._centres) / self._spreads] * 2
            )
        else:
            shares = np.array([rng.random(values.shape), np.full(values.shape, 1 / 2)])
            scores = self._scores(arguments, values, shares)
        if self.is_count:
            zeros = np.exp(self._at(self._density, arguments, 0 * values))
        randomised, middle = np.clip(scores, *self._limits)
        return Residuals(values, randomised, middle, fits, zeros)

    def _at(self, program: Program | None, arguments: Arguments, values: Array) -> Array:
        """Evaluate with other values in place of this variable's own."""
        assert program is not None
        own, changed = arguments[self._place], list(arguments)
        changed[self._place] = values.reshape(own.shape).astype(own.dtype)
        return np.asarray(program(*changed)[0], float).reshape(len(own), -1)

    def _fits(self, arguments: Arguments, values: Array) -> Array:
        """Return something that rises with each row's fitted value; for a series, its place."""
        if self._mean is not None:
            fits = self._at(self._mean, arguments, values)
        elif self._is_joint:
            fits = np.broadcast_to(np.arange(values.shape[1]), values.shape)
        else:
            reference = np.full(values.shape, self._reference)
            fits = -self._scores(arguments, reference, np.full((1, 1, 1), 1 / 2))[0]
        fits = np.nan_to_num(fits) - np.nan_to_num(fits[:, :1])
        return np.round(fits / (np.abs(fits).max(axis=1, keepdims=True) + TINY), DIGITS)

    def _raw(self, arguments: Arguments, values: Array, rng: np.random.Generator) -> Array:
        if self._slope is not None:
            return self._at(self._slope, arguments, values)
        means = 0 if self._mean is None else self._at(self._mean, arguments, values)
        return values - means + self.is_discrete * rng.uniform(-1 / 2, 1 / 2, values.shape)

    def _scores(self, arguments: Arguments, values: Array, shares: Array) -> Array:
        """Return the scores at each of these shares of the way through any atom."""
        if self._cdf is None:
            return np.array(
                [self._summed(arguments, values, share) for share in shares[: 1 + self.is_discrete]]
            ) * np.ones(shares.shape)
        before = values - 1 if self.is_discrete else np.nextafter(values, -np.inf)
        low, high = (self._at(self._cdf, arguments, x) for x in (before, values))
        return ndtri_exp(
            np.minimum(np.logaddexp(np.log1p(-shares) + low, np.log(shares) + high), 0)
        )

    def _summed(self, arguments: Arguments, values: Array, shares: Array) -> Array:
        def log_density(points: Array, owners: Array) -> Array:
            order = np.argsort(owners, kind="stable")
            table, terms = points[order].reshape(values.size, -1), np.empty(len(points))
            columns = [self._at(self._density, arguments, column).ravel() for column in table.T]
            terms[order] = np.transpose(columns).ravel()
            return terms

        scorer = Scorer(Scale.COUNT if self.is_discrete else Scale.LINEAR, log_density, None)
        spreads = np.broadcast_to(self._spreads, values.shape).ravel()
        return scorer((values + self.is_discrete * shares).ravel(), spreads).reshape(values.shape)
