"""Extend a fitted model by a scenario's further variables: its simulator, and its latents."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_im.compiler.graphs import as_tensor, depends_on, plain, rebuild, typed_like
from pymc_im.errors import ModelError
from pymc_im.likelihoods.latent.conditional import Conditional
from pymc_im.likelihoods.latent.joint import JointGraphs, latent_support
from pymc_im.likelihoods.latent.laplace import LatentProblem
from pymc_im.likelihoods.plain import ModelProblem
from pymc_im.likelihoods.simulator import Simulator
from pymc_im.model.space import Space
from pymc_im.model.supports import Support
from pymc_im.prediction.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Future(Support):
    """The values of a series that follow its observed `past`, along one axis."""

    past: Any
    axis: int

    def natural(self, z: Any) -> Any:
        return pt.concatenate([self.past, z], axis=self.axis)

    def coordinates(self, value: Any) -> Any:
        return value[(slice(None),) * self.axis + (slice(self.past.type.shape[self.axis], None),)]


class Extension:
    """`target` is drawn with the data. If it `is_noisy`, it is no latent itself."""

    def __init__(
        self, model: Any, problem: ModelProblem, scenario: Scenario, target: Any, is_noisy: bool
    ) -> None:
        compiled, roles = problem.compiled, problem.compiled.roles
        self._model, self._problem, self._scenario = model, problem, scenario
        blocks = compiled.joint.latents.blocks if compiled.joint else ()
        self._shapes = {**scenario.shapes, **{block.rv: block.shape for block in blocks}}
        self._shapes |= {rv: compiled.outcomes[rv].type.shape for rv in roles.observed}
        corners = {
            old: typed_like(old, as_tensor(new)[tuple(map(slice, self._shapes[old]))])
            for old, new in scenario.continued.items()
        }
        # Every variable as it follows from the beginning of any that are continued.
        originals = [*roles.observed, *roles.latent, *scenario.fresh]
        self._target, *others = rebuild([target, *originals], corners)
        self._now = dict(zip(originals, others, strict=True))
        self._fresh = [rv for rv in scenario.fresh if not (is_noisy and rv is target)]
        self._given = {**compiled.constants, **compiled.space.values}
        self._outcomes = {
            v if v in corners else self._now.get(v, v): x for v, x in compiled.outcomes.items()
        }

    def simulator(self) -> Simulator:
        compiled = self._problem.compiled
        drawn = [*(self._now[rv] for rv in compiled.roles.observed), self._target]
        return self._problem.simulator_of(compiled.drawing(drawn))

    def graph(self) -> Any:
        """Return the target, given the coordinates of the parameters and latents, and the data."""
        latents = self.conditional.graphs.values if self.conditional else {}
        return plain([self._target], {**self._given, **self._outcomes, **latents})[0]

    @cached_property
    def conditional(self) -> Conditional | None:
        problem, continued = self._problem, self._scenario.continued
        roles = problem.compiled.roles
        fitted = {self._now[rv]: rv for rv in roles.latent if rv not in continued}
        reached = depends_on([self._target], [*fitted, *self._outcomes], False)
        needs_data = bool(continued) or not fitted.keys().isdisjoint(reached)
        if not (continued or self._fresh):
            return (
                problem.conditional if isinstance(problem, LatentProblem) and needs_data else None
            )
        latents = {**(fitted if needs_data else {}), **{new: new for new in continued.values()}}
        latents |= {self._now[rv]: rv for rv in self._fresh}
        ordered = [v for node in toposort(list(latents)) for v in node.outputs if v in latents]
        shapes = {rv: self._shapes[latents[rv]] for rv in ordered}
        supports = {rv: self._support(rv, latents[rv]) for rv in ordered}
        observed = tuple(
            self._now[rv] for rv in roles.observed if needs_data and rv not in continued
        )
        graphs = JointGraphs(
            replace(roles, latent=tuple(ordered), observed=observed),
            problem.space,
            Space(supports, shapes),
            self._outcomes,
            {**self._given, **{v: x for v, x in self._outcomes.items() if v not in observed}},
            not problem.adjustments.mismatch,
            mode_only=True,
        )
        conditional = Conditional(graphs, problem.space, problem.fixed, problem.data_inputs)
        size = max(problem.row_size, graphs.latents.size)
        conditional.link(conditional.structure(problem.simulate, size), problem.fixed)
        return conditional

    def _support(self, rv: Variable, source: Variable) -> Support:
        scenario, outcomes = self._scenario, self._problem.compiled.outcomes
        pasts = {new: old for old, new in scenario.continued.items()}
        original, shape = {**scenario.fresh, **pasts}.get(source, source), self._shapes[source]
        if not rv.type.dtype.startswith("float"):
            raise ModelError(
                f"{source.name} is discrete, and can be predicted only where its elements are "
                "independent and nothing else that is asked for depends on it. Predict its mean or "
                "its probabilities, as a Deterministic."
            )
        if source in pasts and original in outcomes:
            same = [a == b for a, b in zip(self._shapes[original], shape, strict=True)]
            return Future(outcomes[original], same.index(False))
        return latent_support(rv, self._model.rvs_to_transforms.get(original), shape)
