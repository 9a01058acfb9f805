"""A model's discrete latents: their place in its graphs, and their draws."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.compiler.graphs import depends_on, guard_parameters, rebuild
from pymc_im.likelihoods.summed.domains import Domain
from pymc_im.likelihoods.summed.summation import Summation

CORNERS = 8  # combinations of the ends that a diagnosis tries, at most


class DiscreteLatents:
    """`inputs` stand for the latents until they are summed out. There may be none."""

    def __init__(self, domains: Mapping[Variable, Domain]) -> None:
        self.domains = dict(domains)
        self.inputs = {
            rv: pt.tensor(dtype=rv.type.dtype, shape=d.shape) for rv, d in domains.items()
        }
        self.capped = {rv: int(d.values[-1]) for rv, d in domains.items() if d.is_capped}

    @property
    def lowest(self) -> dict[Variable, Any]:
        return {
            rv: pt.constant(np.full(domain.shape, domain.values[0], rv.type.dtype))
            for rv, domain in self.domains.items()
        }

    def total(self, terms: Sequence[Variable]) -> tuple[Any, Summation | None]:
        """Add up terms, of which the first are these latents' own."""
        if not self.domains:
            return pt.add(*(term.sum() for term in terms), np.float64(0)), None
        count = len(self.domains)
        summation = Summation(self.domains, self.inputs, terms[:count], terms[count:])
        return summation.total, summation

    def at_ends(self, term: Any) -> list[Any]:
        """Return copies of a term, with each latent at either end of its range."""
        if not self.domains:
            return [term]
        used = depends_on([term], self.inputs.values(), False)
        own = {v: self.domains[rv] for rv, v in self.inputs.items() if v in used}
        places = itertools.product(*((d.values[0], d.values[-1]) for d in own.values()))
        tried = []
        for place in itertools.islice(places, CORNERS):
            states = {v: np.full(own[v].shape, x, v.dtype) for v, x in zip(own, place, strict=True)}
            constants = {self.inputs[rv]: x for rv, x in self.lowest.items()}
            constants |= {v: pt.constant(x) for v, x in states.items()}
            tried += rebuild(guard_parameters([term]), constants)
        return tried

    def within_caps(self, variables: Sequence[Variable]) -> list[Any]:
        """Return graphs that draw these variables with no count beyond the reach of the sum."""
        if not self.capped:
            return list(variables)

        def edit(node: Any, inputs: list[Any]) -> list[Any] | None:
            if self.capped.keys().isdisjoint(node.outputs):
                return None
            new = zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            return [pt.minimum(v, self.capped[old]) if old in self.capped else v for old, v in new]

        return rebuild(variables, {}, edit)
