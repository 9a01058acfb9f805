"""Put a model's problem together, from a likelihood of one of four kinds and a simulator."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import operation
from pymc_im.compiler.reference import BY_PYTENSOR
from pymc_im.compiler.rules.base import is_builtin
from pymc_im.compiler.rules.native_loops import BY_NUMBA, CALLS_WORTH_COMPILING, has_numba
from pymc_im.engine.core.problem import (
    Coordinates,
    DataSets,
    LogLikelihood,
    Problem,
    Simulator,
    Traits,
)
from pymc_im.engine.cost import BLOCK_SIZE, Cost
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.identification import Redundant
from pymc_im.engine.observed.redundancy import Pins, find_pins
from pymc_im.errors import ModelError
from pymc_im.likelihoods.adjustments import Adjustments, Readjust
from pymc_im.likelihoods.bootstrap import LossLikelihood, Resampler
from pymc_im.likelihoods.compiled import compile_model
from pymc_im.likelihoods.data import ModelData, require_finite_inputs
from pymc_im.likelihoods.enumeration import Enumeration
from pymc_im.likelihoods.fidelity import Reference
from pymc_im.likelihoods.latent.grid import NODES, grid_density, wants_grid
from pymc_im.likelihoods.latent.laplace import LaplaceLikelihood
from pymc_im.likelihoods.latent.modes import NEWTON_STEPS
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.pinned import PinnedSpace
from pymc_im.likelihoods.plain import GraphLikelihood
from pymc_im.likelihoods.simulator import ModelSimulator
from pymc_im.likelihoods.summed.caps import with_room
from pymc_im.likelihoods.summed.states import States
from pymc_im.model.labels import element_labels, names
from pymc_im.model.space import Space
from pymc_im.model.starts import InitialValues, starting_points
from pymc_im.upstream.names import Ops

Result = TypeVar("Result")
Inputs = Mapping[Variable, Any]
Options = Mapping[str, Any]

FEW_OUTCOMES = 6  # data sets of this few integers often repeat
FEW_ROWS = 12  # below this, continuous ones can tie too, as when all are censored
FEWEST_RESAMPLED = 3  # two rows have only three resamples
LAPLACE_BLOCKS = 6  # Newton's method makes so many calls that larger blocks beat the CPU's cache


def link_model(
    model: Any, compile_options: Options | None = None, adjustments: Adjustments | None = None
) -> LinkedModel:
    """Return the model with its current data."""
    adjustments = adjustments or Adjustments()
    try:
        compiled, fixed, outcomes = compile_model(model, adjustments)
        require_finite_inputs(compiled.roles)
        data = ModelData(compiled, compiled.space, fixed, tuple(x[None] for x in outcomes))
        options = {} if compiled.adjustments.mismatch else compile_options or {}
        linked = _linked(data, _labels(model, data.space), options, adjustments.on_grid)
        return pinned(linked, adjustments.pins, options) if adjustments.pins else linked
    except ModelError:
        raise
    except (AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The graph of {names(model.observed_RVs or model.potentials)} cannot be compiled "
            f"({type(error).__name__}: {error}). If `model.point_logps()` fails too, mend the "
            "model. If not, write that operation another way, and please report it."
        ) from error


def pinned(linked: LinkedModel, pins: Pins, options: Options) -> LinkedModel:
    """Return the model over the coordinates that are not pinned."""
    surface = Surface(linked.problem, Chart.identity(linked.problem.dimension))
    space, labels = PinnedSpace(linked.space, pins, surface), linked.whole_labels
    data = ModelData(linked.compiled, space, linked.fixed, linked.outcomes)
    other = _linked(data, [labels[k] for k in space.kept], options, linked.adjustments.on_grid)
    other = replace(other, whole_labels=labels, adjustments=replace(linked.adjustments, pins=pins))
    is_identified = linked.problem.coordinates.is_identified
    return other.with_coordinates(equivalents=pins.equivalents, is_identified=is_identified)


def with_adjustments(
    work: Callable[[LinkedModel], Result],
    model: Any,
    initvals: InitialValues,
    options: Options | None = None,
) -> Result:
    """Do some work on the model; again, whenever it shows that an adjustment is due."""
    linked = with_room(lambda cap: link_model(model, options, Adjustments(cap=cap)))
    while True:
        try:
            return work(
                linked.with_coordinates(starts=starting_points(model, linked.space, initvals))
            )
        except Readjust as signal:
            linked = link_model(model, options, replace(linked.adjustments, **signal.changes))
        except Redundant as redundant:
            can_pin = not (linked.problem.penalty or linked.roles.losses or linked.adjustments.pins)
            # With every coordinate pinned, there would be nothing to infer.
            can_pin &= len(redundant.flat) < linked.problem.dimension
            if can_pin and (pins := find_pins(redundant)):
                linked = pinned(linked, pins, {} if linked.adjustments.mismatch else options or {})
            elif redundant.is_sure:
                raise ModelError(str(redundant)) from None
            else:
                linked = linked.with_coordinates(is_identified=True)


def _labels(model: Any, space: Space) -> list[str]:
    labels = []
    for block in space.blocks:
        if block.z.type.shape == block.shape:
            labels += element_labels(model, block.name, block.shape)
        else:
            labels += [block.name] * (block.place.stop - block.place.start)
    return labels


def _linked(
    data: ModelData, labels: list[str], options: Options, on_grid: bool | None
) -> LinkedModel:
    compiled, space, size = data.compiled, data.space, data.outcome_size
    enumeration = Enumeration(space, data.roles, compiled.constants, data.fixed)
    is_cut_short = partial(States(compiled, data.fixed).reach_caps, space)
    starts, discrete = np.zeros((1, space.size)), enumeration.discrete
    coordinates = Coordinates(
        labels, space.logarithmic, starts, discrete, enumeration.allows, is_cut_short
    )
    penalty, has_kinks = (
        compiled.penalties.bind(data.fixed) if compiled.penalties else (None, False)
    )
    is_discrete = bool(data.outcomes) and all(x.dtype.kind != "f" for x in data.outcomes)
    few_outcomes = is_discrete and size <= FEW_OUTCOMES and not data.roles.latent
    may_tie, has_caps = is_discrete or size < FEW_ROWS, bool(compiled.discrete.capped)
    traits = Traits(compiled.has_gradient, few_outcomes, may_tie, has_kinks, has_caps)
    build = _laplace if data.roles.latent else _loss if data.roles.losses else _plain
    kind = build(data, traits, data.fixed, options)
    if not options and _has_long_loops(data, kind):
        kind = build(data, traits, {**data.fixed, BY_NUMBA: np.zeros(())}, options)
    laplace = kind.likelihood if isinstance(kind.likelihood, LaplaceLikelihood) else None
    if laplace and (wants_grid(data, laplace) if on_grid is None else on_grid):
        # The sum is refused where the graph does not show the factors to be independent. The fit
        # then warns if Laplace's method has a false peak.
        with suppress(ModelError):
            kind = _grid(data, kind, laplace)
    likelihood, simulate, observed, traits, cost, references = kind
    explain = partial(data.explain_impossible, likelihood.errors, cost.row_size)
    problem = Problem(
        coordinates, likelihood, simulate, data.outcomes, observed, penalty, traits, cost, explain
    )
    simulator = simulate if isinstance(simulate, ModelSimulator) else ModelSimulator.of(data)
    adjustments = replace(compiled.adjustments, on_grid=laplace not in (None, likelihood))
    parts = problem, simulator, laplace, references, adjustments, labels
    return LinkedModel(compiled, space, data.fixed, data.outcomes, *parts)


class _Kind(NamedTuple):
    """What differs between the kinds of likelihood."""

    likelihood: LogLikelihood
    simulate: Simulator
    observed: DataSets
    traits: Traits
    cost: Cost
    references: list[Reference]


def _plain(data: ModelData, traits: Traits, linking: Inputs, options: Options) -> _Kind:
    graph = GraphLikelihood(data, data.compiled.density, data.outcome_size, linking, options)
    observed = graph.prepare(data.outcomes)
    cost = Cost(graph.row_size, graph.block_size, allows_threads=_is_stateless(data))
    ours = partial(_evaluated, graph, observed, traits)
    reference = Reference(ours, data.compiled.reference, data.data_inputs)
    return _Kind(graph, ModelSimulator.of(data), observed, traits, cost, [reference])


def _loss(data: ModelData, traits: Traits, linking: Inputs, options: Options) -> _Kind:
    compiled, rows = data.compiled, data.compiled.weights.type.shape[0]
    if rows < FEWEST_RESAMPLED:
        raise ModelError(
            f"The Loss {data.data_names} has {rows} rows, too few to resample. Add data."
        )
    graph = GraphLikelihood(data, compiled.density, max(rows, data.space.size), linking, options)
    loss = LossLikelihood(graph)
    observed = loss.prepare((np.ones((1, rows)), np.zeros((1, data.space.size))))
    traits = replace(traits, is_density=False, has_exact_density=False, has_kinks=True)
    cost = Cost(graph.row_size, graph.block_size, allows_threads=_is_stateless(data))
    ours = partial(_evaluated, loss, observed, traits)
    reference = Reference(ours, compiled.reference, {compiled.weights: np.ones(rows)})
    return _Kind(loss, Resampler(rows), observed, traits, cost, [reference])


def _laplace(data: ModelData, traits: Traits, linking: Inputs, options: Options) -> _Kind:
    laplace = LaplaceLikelihood(data, linking)
    observed, latents = laplace.prepare(data.outcomes), laplace.latents
    is_exact = laplace.graphs.is_quadratic
    # Newton's method starts from the latest mode, so the order of evaluations counts.
    passes, threads = (1, _is_stateless(data)) if is_exact else (NEWTON_STEPS, False)
    cost = Cost(laplace.row_size, LAPLACE_BLOCKS * BLOCK_SIZE, passes, threads)
    probe = np.random.default_rng(0).normal(0, 1 / 2, latents.size)
    given = {**data.data_inputs, **latents.by_input(probe)}
    reference = Reference(
        partial(laplace.joint_heights, observed, probe), data.compiled.reference, given
    )
    # The score of an approximate likelihood need not have mean zero.
    traits, simulator = replace(traits, is_density=is_exact), ModelSimulator.of(data, not is_exact)
    return _Kind(laplace, simulator, observed, traits, cost, [reference])


def _grid(data: ModelData, latent: _Kind, laplace: LaplaceLikelihood) -> _Kind:
    density, summed = grid_density(data)
    row_size = max(density.widest, len(NODES) * laplace.latents.size)
    graph = GraphLikelihood(data, density, row_size, data.fixed, {})
    observed, traits = graph.prepare(data.outcomes), replace(latent.traits, has_exact_density=False)
    reference = Reference(partial(_evaluated, graph, observed, traits), summed, data.data_inputs)
    references = [*latent.references, reference]
    return _Kind(graph, ModelSimulator.of(data), observed, traits, Cost(row_size), references)


def _evaluated(
    likelihood: LogLikelihood, observed: DataSets, traits: Traits, z: Array
) -> list[Array]:
    data = observed.take(np.zeros(len(z), int))
    values = [likelihood.value(z, data)]
    return values + [likelihood.with_gradient(z, data)[0]] if traits.has_gradient else values


def _is_stateless(data: ModelData) -> bool:
    """A user's Op may keep a state."""
    return BY_PYTENSOR not in data.fixed and all(
        is_builtin(node.op) and not isinstance(node.op, Scan | FromFunctionOp)
        for node in toposort([data.compiled.reference])
    )


def _has_long_loops(data: ModelData, kind: _Kind) -> bool:
    """Whether Numba is there, and compiling would take less time than it saves."""
    loops = any(operation(v) == Ops.Scan for v in ancestors(data.compiled.density.outputs))
    if not loops or BY_PYTENSOR in data.fixed or not has_numba():
        return False
    work = kind.likelihood.work(np.zeros(data.space.size), kind.observed)
    return work.calls >= CALLS_WORTH_COMPILING
