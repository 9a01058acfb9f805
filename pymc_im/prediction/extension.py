"""Extend a fitted model by a scenario's further variables: its simulator, and its latents."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import as_tensor, depends_on, plain, rebuild, typed_like
from pymc_im.errors import ModelError
from pymc_im.likelihoods.latent.conditional import Conditional
from pymc_im.likelihoods.latent.joint import JointGraphs, latent_support
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.likelihoods.sampler import GraphSampler
from pymc_im.model.observations import interleaved, split_at_gaps
from pymc_im.model.space import Space
from pymc_im.model.supports import Support
from pymc_im.prediction.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Future(Support):
    """The values of a series that were not observed: `past` holds those that are `seen`."""

    past: Any
    seen: Array

    def natural(self, z: Any) -> Any:
        return interleaved(self.past.ravel(), z, ~self.seen)

    def coordinates(self, value: Any) -> Any:
        return value.ravel()[np.flatnonzero(~self.seen)]


class Extension:
    """`target` is drawn with the data. If it `is_noisy`, it is no latent itself."""

    def __init__(
        self, model: Any, linked: LinkedModel, scenario: Scenario, target: Any, is_noisy: bool
    ) -> None:
        compiled, roles = linked.compiled, linked.roles
        self._model, self._linked, self._scenario = model, linked, scenario
        blocks = compiled.joint.latents.blocks if compiled.joint else ()
        self._shapes = {**scenario.shapes, **{block.rv: block.shape for block in blocks}}
        self._shapes |= {rv: compiled.outcomes[rv].type.shape for rv in roles.observed}
        corners, self._futures = {}, {}
        for old, new in scenario.continued.items():
            gaps, parts = split_at_gaps(old, [*roles.observed, *roles.latent])
            shape = self._shapes[old] if gaps is None else gaps.shape
            corner = as_tensor(new)[(places := tuple(map(slice, shape)))]
            corners[old], seen = typed_like(old, corner), np.zeros(self._shapes[new], bool)
            seen[places] = True if gaps is None else ~gaps
            for part in parts:
                is_seen = part in roles.observed
                corners[part] = typed_like(part, corner[np.nonzero(seen[places] == is_seen)])
            for own in {old, *parts}.intersection(roles.observed):
                self._futures[new] = Future(compiled.outcomes[own], seen)
        self._corners = corners
        # Every variable as it follows from the beginning of any that are continued.
        originals = [*roles.observed, *roles.latent, *scenario.fresh]
        self._target, *others = rebuild([target, *originals], corners)
        self._now = dict(zip(originals, others, strict=True))
        self._fresh = [rv for rv in scenario.fresh if not (is_noisy and rv is target)]
        self._given = {**compiled.constants, **compiled.space.values}
        self._outcomes = {
            v if v in corners else self._now.get(v, v): x for v, x in compiled.outcomes.items()
        }

    def simulator(self) -> GraphSampler:
        compiled = self._linked.compiled
        drawn = [*(self._now[rv] for rv in compiled.roles.observed), self._target]
        return self._linked.sampler_of(compiled.drawing(drawn))

    def graph(self) -> Any:
        """Return the target, given the coordinates of the parameters and latents, and the data."""
        latents = self.conditional.graphs.values if self.conditional else {}
        return plain([self._target], {**self._given, **self._outcomes, **latents})[0]

    @cached_property
    def conditional(self) -> Conditional | None:
        linked, continued = self._linked, self._scenario.continued
        roles = linked.roles
        fitted = {self._now[rv]: rv for rv in roles.latent if rv not in self._corners}
        reached = depends_on([self._target], [*fitted, *self._outcomes], False)
        needs_data = bool(continued) or not fitted.keys().isdisjoint(reached)
        if not (continued or self._fresh):
            return linked.laplace.conditional if linked.laplace and needs_data else None
        latents = {**(fitted if needs_data else {}), **{new: new for new in continued.values()}}
        latents |= {self._now[rv]: rv for rv in self._fresh}
        ordered = [v for node in toposort(list(latents)) for v in node.outputs if v in latents]
        shapes = {rv: self._shapes[latents[rv]] for rv in ordered}
        supports = {rv: self._support(rv, latents[rv]) for rv in ordered}
        observed = tuple(
            self._now[rv] for rv in roles.observed if needs_data and rv not in self._corners
        )
        graphs = JointGraphs(
            replace(roles, latent=tuple(ordered), observed=observed),
            linked.space,
            Space(supports, shapes),
            self._outcomes,
            {**self._given, **{v: x for v, x in self._outcomes.items() if v not in observed}},
            not linked.adjustments.mismatch,
            mode_only=True,
        )
        conditional = Conditional(graphs, linked.space, linked.fixed, linked.data_inputs)
        size = max(linked.problem.cost.row_size, graphs.latents.size)
        conditional.link(conditional.structure(linked.problem.simulate, size), linked.fixed)
        return conditional

    def _support(self, rv: Variable, source: Variable) -> Support:
        scenario = self._scenario
        pasts = {new: old for old, new in scenario.continued.items()}
        original, shape = {**scenario.fresh, **pasts}.get(source, source), self._shapes[source]
        if not rv.type.dtype.startswith("float"):
            raise ModelError(
                f"{source.name} is discrete, and can be predicted only where its elements are "
                "independent and nothing else that is asked for depends on it. Predict its mean or "
                "its probabilities, as a Deterministic."
            )
        if source in self._futures:
            return self._futures[source]
        return latent_support(rv, self._model.rvs_to_transforms.get(original), shape)
