"""How new data reach one variable, and what to say when they do not fit it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import depends_on, operation
from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError, listed
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.labels import names
from pymc_im.model.roles import Roles
from pymc_im.prediction.new_data import NewData
from pymc_im.prediction.summaries import summarised
from pymc_im.prediction.uses import containers, old_value, outcome_holders
from pymc_im.upstream.names import READS
from pymc_im.upstream.private import CensoredRV


class ScenarioError(ValueError):
    """The variable cannot be predicted as asked."""


@dataclass(frozen=True)
class Inputs:
    """The latents in `new` are drawn afresh, so their own inputs count too."""

    name: str
    target: Variable
    roles: Roles
    data: NewData
    new: Collection[Variable]

    @cached_property
    def graph(self) -> list[Variable]:
        return list(ancestors([self.target], self.roles.parameters))

    @property
    def indices(self) -> list[Variable]:
        """The changed data that choose groups."""
        reads = [v.owner for v in self.graph if operation(v) in READS]
        return depends_on([i for node in reads for i in node.inputs[1:]], self.data.changed, False)

    @property
    def _needed(self) -> list[Variable]:
        model, roles = self.data.model, self.roles
        known = [*roles.parameters, *(rv for rv in roles.latent if rv not in self.new)]
        found = depends_on([self.target], [*containers(model), *known], False)
        return [v for v in found if v not in known and v not in outcome_holders(model)]

    def require_whole_dimensions(self) -> None:
        node, data = self.target.owner, self.data
        limits = node.inputs[1:] if isinstance(node.op, CensoredRV) else []
        for variable in self._needed:
            stale = [dim for dim in data.dims(variable) if dim in (*data.resized, *data.relabelled)]
            if stale and variable not in data.values and not depends_on(limits, [variable]):
                raise ScenarioError(
                    f"{self.name} also needs {variable.name}, whose dimension {stale[0]} has new "
                    f"rows. Give {variable.name} in `data` too."
                )

    def misfit(self, error: Exception) -> ScenarioError:
        given, reason = self.data.values, str(error).strip().partition("\n")[0]
        shapes = [
            f"{v.name} {given.get(v, old_value(v)).shape}" + " as fitted" * (v not in given)
            for v in self._needed
        ]
        latent = [str(rv.name) for rv in depends_on([self.target], self.roles.latent)]
        latent = [] if self.new else latent
        groups = (
            f" An index must be a whole number within {listed(latent)}; for a group not yet seen, "
            f"pass new={latent!r}."
        ) * bool(latent)
        return ScenarioError(
            f"{self.name} cannot be evaluated on these data ({reason}). Its inputs are "
            f"{listed(shapes) or 'constants'}. Every input with a value for each row must be a "
            f"pm.Data, and be given with the same number of rows and its fitted columns.{groups}"
        )

    def concerns(self, point: Mapping[Variable, Array], continues: bool) -> Iterator[str]:
        """If a series or a latent `continues`, the data may act through its length alone."""
        yield from () if continues else self._stale_concerns()
        data = self.data.appended() if continues and not self.data.extends else self.data
        inputs = {v: x for v, x in data.changed.items() if v in self._needed}
        if mixed := dict.fromkeys(summarised(self.graph, point, inputs, continues)):
            yield (
                f"{self.name} uses a summary of all rows of {names(mixed)}, such as their mean or "
                "the first, which is now taken over the new rows, as pm.set_data would have it. If "
                "it should be that of the fitted rows, compute it in NumPy."
            )

    def _stale_concerns(self) -> Iterator[str]:
        changed = [v for v in self.data.changed if v not in outcome_holders(self.data.model)]
        fitted = [rv for rv in self.roles.latent if rv in self.graph and rv not in self.new]
        lengths = {old_value(v).shape[:1] for v in changed if v in self._needed} - {()}
        per_row = [rv for rv in fitted if shape_of(rv)[:1] in lengths]
        if per_row and not self.indices:
            yield (
                f"{names(per_row)} has a value for each row, and keeps those of the fitted rows, "
                f"though {names(changed)} has changed. For new rows, pass "
                f"new={[str(rv.name) for rv in per_row]!r}; for further steps, pass their `coords`."
            )
        if changed and not set(changed) & set(self._needed):
            yield f"{self.name} does not depend on {names(changed)}, so those data are ignored." + (
                f" {names(fitted)} stands for the fitted groups: for others, name it in `new`."
                if fitted
                else " Check the names in `data`."
            )


def require_predictable(linked: LinkedModel, name: str, target: Variable, has_gaps: bool) -> None:
    roles = linked.roles
    reached = depends_on([target], [*roles.parameters, *roles.hidden], False)
    if roles.summed and (hidden := [rv for rv in reached if rv in roles.hidden]):
        raise ModelError(
            f"{name} can be predicted only where no latent is discrete: it depends on "
            f"{names(hidden)}, and {names(roles.summed)} is summed out. `posterior` holds "
            "their draws, with no guarantee. For a calibrated interval, ask for a function of "
            "the parameters, or write the outcome as a pm.Mixture."
        )
    if linked.problem.coordinates.discrete and (
        target in roles.observed or has_gaps or set(reached) - set(roles.parameters)
    ):
        raise ModelError(
            f"{name} can be predicted only where no parameter is discrete, since it is random. Ask "
            "for a function of the parameters, such as its mean."
        )
