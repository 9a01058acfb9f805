"""One of a model's variables under new data: what in it is fitted, drawn afresh or continued."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Apply, Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import (
    depends_on,
    has_dims,
    has_steps,
    is_random,
    operation,
    plain,
    rebuild,
)
from pymc_im.compiler.program import evaluate
from pymc_im.model.joint_axes import core_axes
from pymc_im.model.markers import LeftLimits, RightLimits, is_marked
from pymc_im.prediction.inputs import Inputs, ScenarioError
from pymc_im.prediction.new_data import NewData, begins_with
from pymc_im.prediction.steps import MOST_STEPS
from pymc_im.prediction.uses import Uses, old_value, uncast
from pymc_im.upstream.names import SHAPES, Kinds, Ops
from pymc_im.upstream.private import CensoredRV, is_custom

Shape = tuple[int, ...]
POINT_MASS = 1e-4  # its width, as a share of a series' steps, which adds nothing to their variance


@dataclass
class Scenario:
    """`variable` is a graph of the parameters, the fitted latents, the data, and these others.

    Attributes
    ----------
    data
        The new data as they were asked for.
    fresh
        The variables that are drawn afresh, and the model's own that each is a copy of.
    continued
        For a fitted latent or an observed series, a longer copy that begins with it.
    shapes
        Of those copies, and of `variable`.
    first
        The first place on each axis of `variable` that was asked for.
    """

    data: NewData
    variable: Any = None
    fresh: dict[Variable, Variable] = field(default_factory=dict)
    continued: dict[Variable, Variable] = field(default_factory=dict)
    shapes: dict[Variable, Shape] = field(default_factory=dict)
    first: Shape = ()


class _Appending(Exception):  # noqa: N818 (a signal to start again, never seen by users)
    """The new data follow the fitted ones, and do not replace them."""


def scenario_of(inputs: Inputs, point: Mapping[Variable, Array]) -> Scenario:
    """`point` holds a plausible value of each parameter, at which shapes are read."""
    inputs.require_whole_dimensions()
    scenario = _built(inputs, point)
    # A user's logp knows an element by its place alone, as a loop does.
    is_by_place = any(is_custom(rv.owner.op) for rv in scenario.continued)
    if is_by_place or scenario.continued and has_steps([inputs.target], inputs.roles.parameters):
        data = inputs.data.without_gaps()
        if data.chosen.keys() != inputs.data.chosen.keys():
            return _built(replace(inputs, data=data), point)
    return scenario


def _built(inputs: Inputs, point: Mapping[Variable, Array]) -> Scenario:
    try:
        try:
            return _Builder(inputs, point, False).built()
        except _Appending:
            built = _Builder(replace(inputs, data=inputs.data.appended()), point, True).built()
            return replace(built, data=inputs.data)
    except ScenarioError:
        raise
    except (AssertionError, IndexError, TypeError, ValueError) as error:
        raise inputs.misfit(error) from error


class _Builder:
    def __init__(self, inputs: Inputs, point: Mapping[Variable, Array], is_appended: bool) -> None:
        self.inputs, self.is_appended, self.scenario = inputs, is_appended, Scenario(inputs.data)
        self.roles, self.data, self.model = inputs.roles, inputs.data, inputs.data.model
        self.point = {rv: pt.constant(value) for rv, value in point.items()}
        self.outcomes = list(self.roles.observed)
        # An outcome with missing values is asked for by its whole distribution.
        if is_random(inputs.target) and inputs.target not in self.model.basic_RVs:
            self.outcomes.append(inputs.target)
        self.named, self.changes = [*self.model.free_RVs, *self.outcomes], self.data.replacements
        self.memo = {**self.changes, **{rv: rv for rv in self.roles.parameters}}

    def built(self) -> Scenario:
        scenario, target = self.scenario, self.inputs.target
        scenario.variable = self._resolved(target)
        shape = scenario.shapes[scenario.variable] = self._shape(scenario.variable)
        if self.is_appended:
            lengths = zip(self._shape(target), shape, strict=True)
            scenario.first = tuple(before * (after != before) for before, after in lengths)
        return scenario

    def _shape(self, variable: Variable) -> Shape:
        return np.shape(evaluate(*plain([variable], self.point))[0])

    def _resolved(self, variable: Variable) -> Any:
        for rv in depends_on([variable], self.named):
            if rv not in self.memo:
                self.memo[rv] = self._variable(rv)
        return rebuild([variable], self.memo, self._with_outcomes)[0]

    def _variable(self, rv: Variable) -> Any:
        inputs = self.inputs
        if rv in self.outcomes:
            given = [*self.changes, *self.data.values, *inputs.new]
            if not (rv is inputs.target or depends_on([rv], given)):
                return rv
            return self._continued(rv) if self._is_series(rv) else self._fresh(rv)
        if rv in self.roles.latent and rv not in inputs.new:
            return self._continued(rv) if self._moves_on(rv) else rv
        if rv not in inputs.new and not depends_on(rv.owner.inputs, self.named, False):
            raise ScenarioError(
                f"{inputs.name} depends on {rv.name}, which feeds no likelihood, so the data say "
                f"nothing of it. If its distribution is part of the model, and no prior, pass "
                f"new=[{str(rv.name)!r}]."
            )
        return self._fresh(rv)

    def _is_series(self, rv: Variable) -> bool:
        """Whether an outcome is a single joint draw, or each of its draws gets longer."""
        core = core_axes(rv)
        if not core or not rv.type.dtype.startswith("float"):
            return False
        if core == rv.type.ndim or set(self.data.dims(rv)[-core:]) & set(self.data.relabelled):
            return True
        return self._shape(rv)[-core:] != self._wanted_shape(rv)[-core:]

    def _moves_on(self, rv: Variable) -> bool:
        """Whether a latent is wanted at other places than the fitted ones."""
        if set(self.data.dims(rv)) & set(self.data.relabelled):
            return True
        if not self.changes:
            return False
        old = self._shape(rv)
        # A Gaussian process ties its elements to the inputs, even if there are as many as before.
        roots = [v for v in self.inputs.graph if operation(v) == Ops.Cholesky]
        matrices = [v.owner.inputs[-1] for v in (*roots, *[rv] * (operation(rv) == Ops.MvNormalRV))]
        matrices = [v for v in matrices if depends_on([v], self.changes, False)]
        if any(self._shape(v)[-1:] == old[-1:] for v in matrices):
            return True
        return self._shape(rebuild([rv], {**self.changes, **self.point})[0]) != old

    def _fresh(self, rv: Variable) -> Any:
        """A censored variable is the uncensored one, clipped."""
        base, *limits = rv.owner.inputs if isinstance(rv.owner.op, CensoredRV) else [rv]
        copy = self._copy(base, self._wanted_shape(rv, base), rv.name)
        self.scenario.fresh[copy] = rv
        return pt.clip(copy, *map(self._limit, limits, (-np.inf, np.inf))) if limits else copy

    def _limit(self, limit: Variable, never: float) -> Any:
        """Drop a limit that is random, or that belongs to the fitted rows."""
        if any(is_marked(v, LeftLimits, RightLimits) for v in ancestors([limit])):
            return never
        if depends_on([limit], [*self.named, *self.changes], False) or not self.changes:
            return self._resolved(limit)
        values = np.unique(evaluate(*plain([limit], self.point))[0])
        return values[0] if len(values) == 1 else never

    def _copy(self, rv: Any, shape: Shape, name: str | None) -> Any:
        """Return an independent copy of this shape, under the new data."""
        for parent in depends_on(rv.owner.inputs, self.named):
            self._resolved(parent)
        core = getattr(rv.owner.op, "ndim_supp", 0) or 0
        batch = slice(rv.type.ndim - core)
        if shape[batch] != self._shape(rv)[batch] and not has_dims(rv):
            rv = change_dist_size(rv, shape[batch])
        roots = [v for v in ancestors([rv], list(self.memo)) if isinstance(v.type, RandomType)]
        streams = {v: v.clone() for v in roots if v.owner is None}
        # A forecast often starts from a point mass, which Laplace's method needs as a narrow peak.
        for start in (v for v in rv.owner.inputs if operation(v) == Ops.DiracDeltaRV and core):
            value = self._resolved(start.owner.inputs[-1])
            drawn = evaluate(*plain([rv], self.point))[0]
            width = POINT_MASS * (np.abs(np.diff(drawn)).mean() or 1.0)
            streams[start] = pm.Normal.dist(value, width, size=self._shape(start))
        copy = rebuild([rv], {**self.memo, **streams}, self._with_outcomes)[0]
        copy.name, self.scenario.shapes[copy] = name or self.inputs.name, self._shape(copy)
        return copy

    def _wanted_shape(self, rv: Variable, source: Variable | None = None) -> Shape:
        """Follow its dims; or else its inputs; or else, for one value in each row, the data."""
        old, lengths = self._shape(rv), dict[int, int]()
        per_row = rv in self.outcomes or (
            not self.inputs.indices and any(old[:1] == self._shape(v)[:1] for v in self.outcomes)
        )
        pairs = [(old_value(v).shape, x.shape) for v, x in self.data.changed.items() if per_row]
        for v in _arguments(rv if source is None else source, self.named):
            if depends_on([v], [*self.changes, *self.inputs.new], False):
                pairs.append((self._shape(v), self._shape(self._resolved(v))))
        if rv in self.inputs.new:
            lengths |= self._groups_wanted()
        for before, after in pairs:
            for a, b in reversed(list(zip(before, after, strict=True))):
                lengths[a] = b
        return tuple(
            self.data.resized[dim] if dim in self.data.resized else lengths.pop(length, length)
            for dim, length in zip(self.data.dims(rv), old, strict=True)
        )

    def _groups_wanted(self) -> dict[int, int]:
        """Map the number of fitted groups to that which the new indices reach."""
        uses = Uses(self.model)
        found = [(own.length, x) for v, x in self.data.changed.items() if (own := uses.choosing(v))]
        return {length: max(length, int(x.max()) + 1) for length, x in found}

    def _continued(self, rv: Variable) -> Any:
        data, is_latent = self.data, rv in self.roles.latent
        afresh = f" Or pass new=[{str(rv.name)!r}] to draw it afresh." * is_latent
        relabelled = [dim for dim in data.dims(rv) if dim in data.relabelled]
        if not self.is_appended and (relabelled or self.changes and not data.extends):
            repeats = any(data.labels[d].isin(data.old_labels(d)).any() for d in relabelled)
            if repeats or is_latent and self.inputs.indices:
                raise ScenarioError(
                    f"It is unclear which elements of {rv.name} are the fitted ones. Give the "
                    f"fitted labels and values first, and then the new ones.{afresh}"
                )
            raise _Appending
        old, wanted = self._shape(rv), self._wanted_shape(rv)
        if (further := np.prod(wanted) - np.prod(old)) > MOST_STEPS:
            raise ScenarioError(
                f"That carries {rv.name} on by {further:,} values, and the limit is "
                f"{MOST_STEPS:,}. Forecast fewer steps."
            )
        copy = self._copy(rv, wanted, rv.name)
        longer = np.sign(np.subtract(self.scenario.shapes[copy], old))
        rewritten = any(
            v.type.ndim and not begins_with(data.changed[v], old_value(v))
            for v in depends_on(rv.owner.inputs, data.changed, False)
        )
        if longer.sum() != 1 or longer.min() < 0 or rewritten or Kinds.ZeroSum in operation(rv):
            raise ScenarioError(
                f"{rv.name} is fitted with the shape {old}, and these data do not carry it on. To "
                "forecast a series, give it `dims` in the model, and pass the further labels in "
                f"`coords`.{afresh}"
            )
        self.scenario.continued[rv] = copy
        return copy

    def _with_outcomes(self, node: Apply, inputs: list[Any]) -> list[Any] | None:
        """Where a graph reads the observed values, let it read those of each replicate."""
        sources = [self._outcome_in(v) for v in inputs]
        if operation(node.outputs[0]) in SHAPES or all(rv is None for rv in sources):
            return None
        pairs = zip(inputs, sources, strict=True)
        inputs = [v if rv is None else pt.cast(rv, v.type.dtype) for v, rv in pairs]
        return node.clone_with_new_inputs(inputs, strict=False).outputs

    def _outcome_in(self, variable: Variable) -> Any:
        for rv in self.roles.observed:
            value = uncast(self.model.rvs_to_values[rv])
            if not isinstance(variable, Constant):
                if variable is value or variable.owner and equal_computations([variable], [value]):
                    return rv
                continue
            values = getattr(self.model.rvs_to_values[rv], "data", ())
            # Few distinct values could be equal by chance.
            if np.array_equal(values, variable.data) and len(np.unique(variable.data)) > 2:
                return rv
        return None


def _arguments(rv: Variable, named: list[Variable]) -> list[Variable]:
    """Return the inputs of a distribution, and of those that it is made from."""
    found = []
    for variable in rv.owner.inputs:
        if is_random(variable) and variable not in named:
            found += _arguments(variable, named)
        elif hasattr(variable.type, "dtype"):
            found.append(variable)
    return found
