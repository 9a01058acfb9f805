"""A PyMC model and its current data, as the engine's problem."""

import copy
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.engine.problem import Array, Data, Problem
from pymc_im.errors import ModelError, listed
from pymc_im.model.compiled import compile_model
from pymc_im.model.data_checks import covariates, describe, fixed_inputs
from pymc_im.model.graphs import guard_parameters, plain
from pymc_im.model.labels import element_labels
from pymc_im.model.linking.program import Program, batched_program
from pymc_im.model.observations import log_density_terms
from pymc_im.model.roles import names
from pymc_im.model.simulator import Simulator
from pymc_im.model.supports import Transformed


class ModelProblem(Problem):
    """Holds a snapshot of the data, so later changes to the model do not reach it."""

    validity = "finite-sample, up to the approximation's error"

    def __init__(self, model: Any, compile_options: Mapping[str, Any] | None = None) -> None:
        compiled, self.fixed, outcomes = compile_model(model)
        density, options = compiled.density, compile_options or {}
        self._value = density.link([0], self.fixed, options)
        self._gradient = density.link(range(len(density.outputs)), self.fixed, options)
        self._prepare = batched_program(*density.prepare, self.fixed)
        self._simulator = Simulator(compiled.space.inputs, compiled.draws, self.fixed)
        self.compiled, self.space = compiled, compiled.space
        self.has_gradient = compiled.has_gradient
        self.compressed = self.space.compressed
        self.starts = np.zeros((1, self.space.size))
        self.labels = []
        for block in self.space.blocks:
            own = block.z.type.shape == block.shape
            size = block.place.stop - block.place.start
            self.labels += (
                element_labels(model, block.name, block.shape) if own else [block.name] * size
            )
        self.outcomes: Data = tuple(value[None] for value in outcomes)
        self.observed = self.prepare(self.outcomes)
        self.row_size = max(sum(value.size for value in outcomes), self.space.size)
        self.few_outcomes = self.row_size <= 6 and all(
            value.dtype.kind != "f" for value in outcomes
        )
        self._require_finite_inputs()

    @property
    def digest(self) -> str:
        """A fingerprint of the observed values."""
        return hashlib.sha256(
            b"".join(np.asarray(o, "<f8").tobytes() for o in self.outcomes)
        ).hexdigest()

    def transformed_values(self, model: Any, z: Array) -> dict[str, Array]:
        """Return the parameters that PyMC transforms, under its names and on its scale."""
        blocks = [b for b in self.space.blocks if model.rvs_to_transforms.get(b.rv) is not None]
        graphs = [
            Transformed(model.rvs_to_transforms[b.rv], b.rv).coordinates(b.value) for b in blocks
        ]
        values = batched_program(self.space.inputs, plain(graphs, self.space.values))(
            *self.space.split(z)
        )
        return {
            model.rvs_to_values[b.rv].name: value for b, value in zip(blocks, values, strict=True)
        }

    @property
    def observed_values(self) -> dict[Variable, Array]:
        """The data of each observed variable."""
        observed = self.compiled.roles.observed
        return {rv: value[0] for rv, value in zip(observed, self.outcomes, strict=True)}

    def with_outcomes(self, outcomes: Data) -> "ModelProblem":
        """Return the same problem for another data set, given as a batch of one."""
        other = copy.copy(self)
        other.outcomes, other.observed = outcomes, self.prepare(outcomes)
        return other

    def log_likelihood(self, z: Array, data: Data) -> Array:
        return self._value(*self.space.split(z), *data)[0]

    def with_gradient(self, z: Array, data: Data) -> tuple[Array, Array]:
        value, *gradient = self._gradient(*self.space.split(z), *data)
        return value, self.space.join(gradient)

    def prepare(self, raw: Data) -> Data:
        return tuple(np.ascontiguousarray(array) for array in self._prepare(*raw))

    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        observed = self.compiled.roles.observed
        try:
            raw = self._simulator(self.space.split(z), size, rng)
        except NotImplementedError as error:
            raise ModelError(
                f"{names(observed)} has no simulator ({error}), and an IM is calibrated by simulation. "
                "Give pm.CustomDist a `random` or `dist` function."
            ) from error
        for rv, drawn, outcome in zip(observed, raw, self.outcomes, strict=True):
            if drawn.shape[1:] != outcome.shape[1:]:
                raise ModelError(
                    f"{rv.name} simulates data of shape {drawn.shape[1:]}, but its observed data have shape "
                    f"{outcome.shape[1:]}. Give it the shape of its data, and have any `random` function honour `size`."
                )
        return raw

    def is_possible(self, point: Mapping[str, Array]) -> bool:
        """Whether the data can occur at a point, which may be outside the priors' support."""
        compiled = self.compiled
        given = {block.rv: pt.constant(point[block.name]) for block in self.space.blocks}
        terms = guard_parameters(
            log_density_terms(compiled.outcomes, {**compiled.constants, **given})
        )
        values = Program(list(compiled.outcomes.values()), terms, self.fixed)(
            *(o[0] for o in self.outcomes)
        )
        return all(np.isfinite(value).all() for value in values)

    def _inputs(self) -> list[tuple[Any, Array]]:
        roles = self.compiled.roles
        return list(
            fixed_inputs(
                [v for rv in roles.observed for v in rv.owner.inputs],
                [*roles.parameters, *roles.observed],
            )
        )

    def _require_finite_inputs(self) -> None:
        # Other infinite inputs may be limits or masks, and are blamed only if nothing can be fitted.
        roles = self.compiled.roles
        for variable, value in [
            *self._inputs(),
            *(factors := covariates(roles.observed, roles.parameters)),
        ]:
            is_factor = any(variable is factor for factor, _ in factors)
            bad = ~np.isfinite(value) if is_factor else np.isnan(value)
            if value.size > 1 and bad.any():
                raise ModelError(self._not_finite(variable, value, bad))

    def _not_finite(self, variable: Any, value: Array, bad: Array) -> str:
        rows = np.unique(np.nonzero(np.squeeze(bad))[0])
        return (
            f"In the likelihood of {names(self.compiled.roles.observed)}, {describe(variable, value)} holds NaN or "
            f"infinite values, in row {listed(map(str, rows), 5)}. Remove those rows or fill them in."
        )

    def explain_impossible(self, tried: Array) -> str:
        compiled = self.compiled
        program = batched_program(
            [*self.space.inputs, *compiled.outcomes.values()],
            guard_parameters(compiled.terms),
            self.fixed,
        )
        tried = tried[: max(12, 2**22 // self.row_size)]
        terms = program(
            *self.space.split(tried), *(o.repeat(len(tried), axis=0) for o in self.outcomes)
        )
        for variable, value in self._inputs():
            if value.size > 1 and np.isinf(value).any() and np.isfinite(value).any():
                return self._not_finite(variable, value, np.isinf(value))
        for rv, term, outcome in zip(compiled.roles.observed, terms, self.outcomes, strict=True):
            never = ~np.isfinite(term).any(axis=0)
            if never.any():
                first = tuple(np.argwhere(np.atleast_1d(never))[0])[: never.ndim]
                place = f" at index {', '.join(map(str, first))}" if first else ""
                return (
                    f"The data of {rv.name} are outside its support: the value {outcome[0][first]}{place} has "
                    "probability zero at every parameter tried. Correct the data or choose another "
                    "distribution; if the value is possible, pass `initvals` at which it is."
                )
        return (
            f"The log-likelihood of {names(compiled.roles.observed)} is not finite at any starting point "
            "tried. Pass `initvals` at which all the data are possible."
        )
