"""A compiled model with a snapshot of its data, and what is wrong where those are impossible."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import stats

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import guard_parameters, plain
from pymc_im.compiler.program import Program, batched_program
from pymc_im.engine.core.problem import Data
from pymc_im.errors import ModelError, listed
from pymc_im.likelihoods.compiled import CompiledModel
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.data_checks import covariates, describe, fixed_inputs
from pymc_im.model.labels import names
from pymc_im.model.markers import LeftLimits, is_marked
from pymc_im.model.roles import Roles
from pymc_im.model.space import Space
from pymc_im.model.supports import Transformed

FEWEST_TRIED = 12  # starts that a diagnosis looks at, at least
TRIED_NUMBERS = 2**22  # numbers that it looks at, at most


@dataclass(frozen=True)
class CensoringDistribution:
    """It is discrete. An infinite limit, which censors nothing, takes any mass left over."""

    support: Array
    mass: Array

    @classmethod
    def estimate(cls, values: Array, limits: Array, left: bool) -> "CensoringDistribution":
        """Apply Kaplan-Meier with the labels swapped, on the reversed axis for left censoring."""
        sign = -1.0 if left else 1.0
        curve = stats.ecdf(stats.CensoredData.right_censored(sign * values, values != limits)).sf
        support = sign * np.r_[curve.quantiles, np.inf]
        mass = -np.diff(np.r_[1.0, curve.probabilities, 0.0])
        order = [i for i in np.argsort(support) if mass[i] > 0]
        return cls(support[order], mass[order])

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.choice(self.support, shape, p=self.mass)


@dataclass(frozen=True)
class ModelData:
    """`fixed` holds the shared data by input. `outcomes` is a batch of one data set."""

    compiled: CompiledModel
    space: Space
    fixed: dict[Variable, Array]
    outcomes: Data

    @property
    def roles(self) -> Roles:
        return self.compiled.roles

    @property
    def data_names(self) -> str:
        return names(self.roles.observed + self.roles.losses)

    @property
    def outcome_size(self) -> int:
        """The numbers in a data set, or the coordinates if they are more."""
        sizes = (outcome.size for outcome in self.outcomes[: len(self.roles.observed)])
        return max(sum(sizes), self.space.whole.size)

    @property
    def data_values(self) -> dict[Variable, Array]:
        """The value of each observed variable, and of each set of random limits."""
        return {v: value[0] for v, value in zip(self.compiled.outcomes, self.outcomes, strict=True)}

    @property
    def data_inputs(self) -> dict[Variable, Array]:
        """The same values, by the graphs' inputs for them."""
        return {self.compiled.outcomes[v]: value for v, value in self.data_values.items()}

    @property
    def observed_values(self) -> dict[Variable, Array]:
        return {rv: self.data_values[rv] for rv in self.roles.observed}

    @cached_property
    def censoring(self) -> dict[Variable, CensoringDistribution]:
        """The distribution of the limits of each randomly censored variable."""
        values = self.data_values
        return {
            rv: CensoringDistribution.estimate(
                values[rv], values[limits], is_marked(limits, LeftLimits)
            )
            for limits, rv in self.roles.limits
        }

    @property
    def digest(self) -> str:
        """A fingerprint of the observed values."""
        return hashlib.sha256(
            b"".join(np.asarray(o, "<f8").tobytes() for o in self.outcomes)
        ).hexdigest()

    def sampler_of(self, draws: Sequence[Variable]) -> GraphSampler:
        limits, has_latents = [*self.compiled.limits.values()], bool(self.roles.hidden)
        return GraphSampler(self.space.inputs, limits, draws, self.fixed, redraws=has_latents)

    def transformed_values(self, model: Any, z: Array) -> dict[str, Array]:
        """Return the parameters that PyMC transforms, under its names and on its scale."""
        transforms, space = model.rvs_to_transforms, self.space
        blocks = [block for block in space.blocks if transforms.get(block.rv) is not None]
        graphs = [Transformed(transforms[b.rv], b.rv).coordinates(b.value) for b in blocks]
        values = batched_program(space.inputs, plain(graphs, space.values))(*space.split(z))
        return {
            model.rvs_to_values[b.rv].name: value for b, value in zip(blocks, values, strict=True)
        }

    def possible_terms(self, point: Mapping[str, Array]) -> Array:
        """Mark the terms that are finite at a point, which may be outside the priors' support."""
        given = {block.rv: pt.constant(point[block.name]) for block in self.space.blocks}
        terms = guard_parameters([v for term in self.compiled.terms_by_state(given) for v in term])
        program = Program(list(self.compiled.outcomes.values()), terms, self.fixed)
        return np.isfinite(np.concatenate(program(*self.data_values.values()), axis=None))

    def explain_impossible(self, errors: list[str], row_size: int, tried: Array) -> str:
        if errors:
            return (
                f"The likelihood of {self.data_names} is not finite at any starting point, and "
                f"evaluating it fails ({errors[0]}). Check that `model.point_logps()` works, "
                "and pass `initvals` at which it does."
            )
        tried = tried[: max(FEWEST_TRIED, TRIED_NUMBERS // row_size)]
        return explain_impossible(self.compiled, self.fixed, self.data_values, tried)


def require_finite_inputs(roles: Roles) -> None:
    # Other infinite inputs may be limits or masks, and are blamed only if nothing can be fitted.
    suspects = [(v, x, np.isnan(x)) for v, x in fixed_inputs(roles.sinks, roles.boundary)]
    suspects += [(v, x, ~np.isfinite(x)) for v, x in covariates(roles.sinks, roles.boundary)]
    for variable, value, bad in suspects:
        if value.size > 1 and bad.any():
            raise ModelError(_not_finite(roles, variable, value, bad))


def _not_finite(roles: Roles, variable: Variable, value: Array, bad: Array) -> str:
    rows = np.unique(np.nonzero(np.squeeze(bad))[0])
    return (
        f"In the likelihood of {names(roles.observed + roles.losses)}, "
        f"{describe(variable, value)} holds NaN or infinite values, in row "
        f"{listed(map(str, rows), 5)}. Remove those rows or fill them in."
    )


def explain_impossible(
    compiled: CompiledModel,
    fixed: Mapping[Variable, Array],
    data: Mapping[Variable, Array],
    tried: Array,
) -> str:
    roles, space = compiled.roles, compiled.space
    for variable, value in fixed_inputs(roles.sinks, roles.boundary):
        if value.size > 1 and np.isinf(value).any() and np.isfinite(value).any():
            return _not_finite(roles, variable, value, np.isinf(value))
    given = {**fixed, **{compiled.outcomes[v]: value for v, value in data.items()}}
    terms = batched_program(space.inputs, compiled.elementwise, given)(*space.split(tried))
    for rv, term in zip(roles.observed, terms, strict=False):
        never = ~np.isfinite(term).any(axis=0)
        if never.any():
            first = tuple(np.argwhere(np.atleast_1d(never))[0])[: never.ndim]
            place = f" at index {', '.join(map(str, first))}" if first else ""
            return (
                f"The data of {rv.name} are outside its support: the value "
                f"{data[rv][first]}{place} has probability zero at every parameter tried. Correct "
                "the data or choose another distribution; if the value is possible, pass "
                "`initvals` at which it is."
            )
    mode = f", and {names(roles.latent)} has a smooth mode" if roles.latent else ""
    return (
        f"The log-likelihood of {names(roles.observed + roles.losses)} is not finite at any "
        f"starting point tried. Pass `initvals` at which all the data are possible{mode}."
    )
