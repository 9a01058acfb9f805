"""A PyMC model and its current data, as the engine's problem."""

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import guard_parameters, operation, plain
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.reference import BY_PYTENSOR
from pymc_im.compiler.rounding import rounding_error
from pymc_im.compiler.rules.base import is_builtin
from pymc_im.compiler.rules.native_loops import BY_NUMBA, CALLS_WORTH_COMPILING, has_numba
from pymc_im.compiler.tally import tallied
from pymc_im.engine.problem import BLOCK_SIZE, Data, Problem, Work
from pymc_im.errors import FREQUENCY_WEIGHTS, ModelError
from pymc_im.likelihoods.censoring import CensoringLaw
from pymc_im.likelihoods.compiled import CompiledModel
from pymc_im.likelihoods.diagnosis import explain_impossible, require_finite_inputs
from pymc_im.likelihoods.enumeration import Enumeration
from pymc_im.likelihoods.fidelity import require_agreement
from pymc_im.likelihoods.isolation import isolating_errors
from pymc_im.likelihoods.open_support import inside_support
from pymc_im.likelihoods.simulator import Simulator
from pymc_im.likelihoods.summed.states import States
from pymc_im.model.labels import element_labels, names
from pymc_im.model.markers import LeftLimits, is_marked
from pymc_im.model.space import Space
from pymc_im.model.supports import Transformed
from pymc_im.upstream.names import Ops

# Data sets of this few integers often repeat. Below the second, continuous ones can tie, as when
# all are censored.
FEW_OUTCOMES, FEW_ROWS = 6, 12
# Evaluators are compared this close to the start, relative to its size up to a limit.
PROBE_WIDTH, WIDEST_PROBE = 0.3, 3
# So many simulated values show whether many round to an edge.
EDGE_NUMBERS = 2**15
# A diagnosis looks at this many starts at least, and at so many numbers at most.
FEWEST_TRIED, TRIED_NUMBERS = 12, 2**22
# Blocks shrink if a step, as on a covariance matrix, is over this many times the size of the data.
WIDE_STEP = 6


class ModelProblem(Problem):
    """Holds a snapshot of the data, so later changes to the model do not reach it.

    `validity` is the guarantee that a result states. `CONTRIBUTING.md` lists what to override.
    """

    validity = "finite-sample, up to the approximation's error"
    _rough: Program | None = None

    def __init__(
        self,
        model: Any,
        compiled: CompiledModel,
        fixed: dict[Variable, Array],
        outcomes: Sequence[Array],
        compile_options: Mapping[str, Any],
    ) -> None:
        self.compiled, self.space, self.fixed = compiled, compiled.space, fixed
        # The fixed inputs of the likelihood's own programs, which may also say how to run them.
        self.linking = fixed
        roles, self.errors, self.adjustments = compiled.roles, [], compiled.adjustments
        require_finite_inputs(roles)
        self.data_names = names(roles.observed + roles.losses)
        self.has_gradient, self.logarithmic = compiled.has_gradient, self.space.logarithmic
        self._enumeration = Enumeration(self.space, roles, compiled.constants, fixed)
        self.discrete = self._enumeration.discrete
        self._states, self.has_caps = States(compiled, fixed), bool(compiled.discrete.capped)
        self.starts = np.zeros((1, self.space.size))
        self.labels = []
        for block in self.space.blocks:
            own, size = block.z.type.shape == block.shape, block.place.stop - block.place.start
            self.labels += (
                element_labels(model, block.name, block.shape) if own else [block.name] * size
            )
        self.whole_labels = self.labels
        self.row_size = max(
            sum(value.size for value in outcomes[: len(roles.observed)]), self.space.size
        )
        discrete = bool(outcomes) and all(value.dtype.kind != "f" for value in outcomes)
        self.few_outcomes = discrete and self.row_size <= FEW_OUTCOMES
        self.may_tie = discrete or self.row_size < FEW_ROWS
        if compiled.penalties is not None:
            self.penalty, kinked = compiled.penalties.bind(fixed)
            self.has_kinks |= kinked
        if roles.limits:
            self.validity = "approximate: finite-sample given the censoring law, which is estimated"
        self.outcomes = tuple(value[None] for value in outcomes)
        self.density = compiled.density
        self._simulator = self.simulator_of(compiled.draws)
        self._is_native = bool(compile_options)
        self._bind(compile_options)
        self._observe(self.outcomes)
        if not compile_options and self._has_long_loops():
            self.linking = {**fixed, BY_NUMBA: np.zeros(())}
            self._bind(compile_options)

    def in_space(self, space: Space) -> "ModelProblem":
        """Return a copy that reads its points through another space."""
        other = copy.copy(self)
        other.space, other.logarithmic = space, space.logarithmic
        return other

    def _has_long_loops(self) -> bool:
        """Whether Numba is there, and compiling would take less time than it saves."""
        loops = any(operation(v) == Ops.Scan for v in ancestors(self.compiled.density.outputs))
        if not loops or BY_PYTENSOR in self.fixed or not has_numba():
            return False
        return self.work(np.zeros(self.dimension)).calls >= CALLS_WORTH_COMPILING

    def simulator_of(self, draws: Sequence[Variable]) -> Simulator:
        limits = [self.compiled.outcomes[limit] for limit, _ in self.compiled.roles.limits]
        return Simulator(self.space.inputs, limits, draws, self.fixed)

    def _bind(self, options: Mapping[str, Any]) -> None:
        self.block_size = int(BLOCK_SIZE * min(1, WIDE_STEP * self.row_size / self.density.widest))
        self._link(options)

    def _link(self, options: Mapping[str, Any]) -> None:
        density = self.density
        self._value = density.link([0], self.linking, options)
        interpreted = not options and BY_NUMBA not in self.linking
        self._at_one_point = density.link_at_one_point(self.fixed) if interpreted else None
        self._rough = density.link_roughly(self.fixed) if interpreted else None
        self._gradient = density.link(range(len(density.outputs)), self.linking, options)

    @cached_property
    def allows_threads(self) -> bool:
        # A user's Op may keep a state.
        nodes = toposort([self.compiled.reference])
        return BY_PYTENSOR not in self.fixed and all(
            is_builtin(n.op) and not isinstance(n.op, Scan | FromFunctionOp) for n in nodes
        )

    def roughened(self, tolerance: float) -> "ModelProblem":
        other = copy.copy(self)
        if self._rough is not None:
            other._gradient = self._rough
        return other

    def _observe(self, outcomes: Data) -> None:
        self.outcomes, self.observed = outcomes, self.prepare(outcomes)
        vars(self).pop("censoring", None)

    def with_outcomes(self, outcomes: Data) -> "ModelProblem":
        """Return the same problem for another data set, given as a batch of one."""
        other = copy.copy(self)
        other._observe(outcomes)
        return other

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
        return {rv: self.data_values[rv] for rv in self.compiled.roles.observed}

    @cached_property
    def censoring(self) -> dict[Variable, CensoringLaw]:
        """The law of the limits of each randomly censored variable."""
        values = self.data_values
        return {
            rv: CensoringLaw.estimate(values[rv], values[limits], is_marked(limits, LeftLimits))
            for limits, rv in self.compiled.roles.limits
        }

    @property
    def digest(self) -> str:
        """A fingerprint of the observed values."""
        return hashlib.sha256(
            b"".join(np.asarray(o, "<f8").tobytes() for o in self.outcomes)
        ).hexdigest()

    @property
    def probes(self) -> Array:
        """Points at which evaluators are compared: the first start, and two beside it."""
        noise = np.random.default_rng(0).normal(0, PROBE_WIDTH, (1, self.dimension)) * np.array(
            [[0], [1], [-1]]
        )
        start = np.nan_to_num(self.starts[0])
        return start + noise * np.where(
            self.logarithmic, 1, np.minimum(np.abs(start) + 1 / 2, WIDEST_PROBE)
        )

    def require_faithful(self, points: Array) -> None:
        """Check the log-density that we evaluate against PyMC's own graph, at these points."""
        self._require_agreement(self._evaluated, self.compiled.reference, self.data_inputs, points)

    def _require_agreement(
        self,
        ours: Callable[[Array], list[Array]],
        graph: Variable,
        data: Mapping[Variable, Array],
        points: Array,
    ) -> None:
        given = {**self.fixed, **data}

        def arguments(z: Array) -> dict[Variable, Any]:
            return {**given, **dict(zip(self.space.inputs, self.space.split(z), strict=True))}

        name = f"the likelihood of {self.data_names}"
        require_agreement(name, ours, graph, arguments, points, self.row_size)

    def _evaluated(self, z: Array) -> list[Array]:
        data = tuple(array.repeat(len(z), axis=0) for array in self.observed)
        values = [self.log_likelihood(z, data)]
        return values + [self.with_gradient(z, data)[0]] if self.has_gradient else values

    @isolating_errors
    def log_likelihood(self, z: Array, data: Data) -> Array:
        return self._value(*self.space.split(z), *data)[0]

    @isolating_errors
    def with_gradient(self, z: Array, data: Data) -> tuple[Array, Array]:
        # Every refit starts at the simulating point, where the parameters' own work is shared.
        if self._at_one_point and len(z) > 1 and z[0, 0] == z[-1, 0] and (z == z[0]).all():
            value, *gradient = self._at_one_point(*self.space.split(z[0]), *data)
        else:
            value, *gradient = self._gradient(*self.space.split(z), *data)
        return value, self.space.join(gradient)

    @isolating_errors
    def rounding_error(self, z: Array, data: Data) -> Array:
        return rounding_error(*(run(*self.space.split(z), *data)[0] for run in self._perturbed))

    @cached_property
    def _perturbed(self) -> list[Program]:
        density = self.density
        program = batched_program(density.inputs, density.outputs[:1], self.linking)
        return [program, *(program.perturbed(way) for way in (0, 1))]

    def work(self, z: Array) -> Work:
        counted = self
        if self._is_native:
            # A backend's work cannot be seen, so the interpreter's stands for it.
            counted = copy.copy(self)
            counted._bind({})
        evaluate = counted.with_gradient if self.has_gradient else counted.log_likelihood
        # The first call also links the program.
        evaluate(z[None], self.observed)
        with tallied() as tally:
            evaluate(z[None], self.observed)
        return Work(tally.calls, tally.numbers * (1 if self.has_gradient else 1 + 2 * len(z)))

    @cached_property
    def _prepare(self) -> Program:
        return batched_program(*self.density.prepare, self.fixed)

    def prepare(self, raw: Data, hidden: Data = ()) -> Data:
        count, step = len(raw[0]), max(1, 2 * BLOCK_SIZE // self.row_size)
        prepared: list[Array] = []
        for first in range(0, count, step):
            parts = self._prepare(*(array[first : first + step] for array in raw))
            prepared = prepared or [
                np.empty((count, *part.shape[1:]), part.dtype) for part in parts
            ]
            for whole, part in zip(prepared, parts, strict=True):
                whole[first : first + step] = part
        return tuple(prepared)

    def simulate(self, z: Array, size: int, rng: np.random.Generator) -> Data:
        return self._inside(z, self._drawn(z, size, rng))

    def simulate_with(
        self, simulator: Simulator, z: Array, size: int, rng: np.random.Generator
    ) -> tuple[Data, Data]:
        """Return raw data sets, and the further outputs of a `simulator_of` some graphs."""
        drawn, count = self._drawn(z, size, rng, simulator), len(self.outcomes)
        return self._inside(z, drawn[:count]), drawn[count:]

    def allows(self, z: Array) -> Array:
        return self._enumeration.allows(z)

    def by_element(self, raw: Data) -> Callable[[Array], Array] | None:
        if self.compiled.roles.hidden or self.compiled.roles.losses:
            return None
        prepare, terms = self._by_element
        data = prepare(*raw)

        def at(z: Array) -> Array:
            found = [x.reshape(len(x), -1) for x in terms(*self.space.split(z), *data)]
            return found[0] if len(found) == 1 else np.concatenate(found, axis=1)

        return at

    @cached_property
    def _by_element(self) -> tuple[Program, Program]:
        density = self.compiled.by_element
        return batched_program(*density.prepare, self.fixed), density.link_at_one_point(self.fixed)

    def is_cut_short(self, z: Array) -> Array:
        if not self.has_caps:
            return super().is_cut_short(z)
        return np.array([self._states.reach_caps(self.space.split(point)) for point in z], bool)

    def draw_states(self, z: Array, u: Array, raw: Data, rng: np.random.Generator) -> list[Array]:
        """Draw the discrete latents given each row of `z`, of the other latents and of the data."""
        return self._states.drawn(self.space.split(z), u, raw, rng)

    def rounds_to_edge(self, z: Array) -> bool:
        """Whether data simulated at a point often round to an edge of their support."""
        raw = self._drawn(z, 1 + EDGE_NUMBERS // self.row_size, np.random.default_rng(0))
        return any(a is not b for a, b in zip(raw, self._inside(z, raw), strict=True))

    def _inside(self, z: Array, raw: Data) -> Data:
        observed = list(self.observed_values.values())
        return inside_support(raw, observed, lambda one: self._terms(*self.space.split(z), *one))

    def _drawn(
        self, z: Array, size: int, rng: np.random.Generator, simulator: Simulator | None = None
    ) -> Data:
        """Return the outcomes, the limits, and any further outputs of another `simulator`."""
        observed = self.observed_values
        limits = [law.draw((size, *observed[rv].shape), rng) for rv, law in self.censoring.items()]
        try:
            raw = (simulator or self._simulator)(self.space.split(z), limits, size, rng)
        except (AssertionError, IndexError, TypeError) as error:
            raise ModelError(
                f"Simulating {self.data_names} fails ({type(error).__name__}: {error}). Check "
                "that pm.draw works on it; a `shape` or `steps` may be missing, or a `random` "
                "function may be wrong."
            ) from error
        except NotImplementedError as error:
            raise ModelError(
                f"{names([*observed, *self.compiled.roles.hidden])} has no simulator ({error}), "
                "and an IM is calibrated by simulation. Give pm.CustomDist a `random` or `dist` "
                f"function. {FREQUENCY_WEIGHTS}"
            ) from error
        for (rv, outcome), drawn in zip(observed.items(), raw, strict=False):
            if drawn.shape[1:] != outcome.shape:
                raise ModelError(
                    f"{rv.name} simulates data of shape {drawn.shape[1:]}, but its observed data "
                    f"have shape {outcome.shape}. Give it the shape of its data, and have any "
                    "`random` function honour `size`."
                )
        return (*raw[: len(observed)], *limits, *raw[len(observed) :])

    @cached_property
    def _terms(self) -> Program:
        """The elementwise log-densities of one data set, at one point."""
        compiled = self.compiled
        return Program(
            [*self.space.inputs, *compiled.outcomes.values()], compiled.elementwise, self.fixed
        )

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

    def explain_impossible(self, tried: Array) -> str:
        if self.errors:
            return (
                f"The likelihood of {self.data_names} is not finite at any starting point, and "
                f"evaluating it fails ({self.errors[0]}). Check that `model.point_logps()` works, "
                "and pass `initvals` at which it does."
            )
        tried = tried[: max(FEWEST_TRIED, TRIED_NUMBERS // self.row_size)]
        return explain_impossible(self.compiled, self.fixed, self.data_values, tried)
