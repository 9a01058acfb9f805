"""The log-likelihood with its discrete latents summed out.

1. Read which elements of the latents each term depends on (`compiler/dependence.py`).
2. Colour the elements, so that no term has two of one colour.
3. Evaluate the terms with all elements of a colour at one value, for each combination of values.
   That fills every term's table.
4. Eliminate the elements (`elimination.py`).
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_im.arrays import TINY, Array
from pymc_im.compiler.dependence import dependence
from pymc_im.compiler.elements import with_known_shapes
from pymc_im.compiler.graphs import depends_on, guard_parameters, rebuild, without_compiler
from pymc_im.compiler.program import Program
from pymc_im.errors import ModelError
from pymc_im.likelihoods.summed.domains import Domain
from pymc_im.likelihoods.summed.elimination import (
    WIDEST_TABLE,
    Tables,
    TooCoupledError,
    drawn_backwards,
    summed_over,
    taken,
)
from pymc_im.likelihoods.summed.terms import smallest_terms, with_safe_logarithms

UNROLLED = 16  # up to so many combinations each get a graph, which its constants simplify
ROUNDING = 1e-12  # a smaller chance beyond a cap is rounding


class Summation:
    """`values` holds the input that stands for each latent, and `priors` its own term.

    Attributes
    ----------
    total
        The sum of all terms, with the latents summed out.
    steps
        The tables from which the latents can be drawn.
    """

    def __init__(
        self,
        domains: Mapping[Variable, Domain],
        values: Mapping[Variable, Any],
        priors: Sequence[Variable],
        others: Sequence[Variable],
    ) -> None:
        self.domains, self._inputs = domains, list(values.values())
        counts = [math.prod(domain.shape) for domain in domains.values()]
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self._sizes = np.array([len(domain.values) for domain in domains.values()])[self.owners]
        self.lowest = np.array([domain.values[0] for domain in domains.values()])[self.owners]
        leaves = [v for v in ancestors([*priors, *others]) if _is_input(v)]
        self._sample = {v: np.zeros(v.type.shape, v.type.dtype) for v in leaves}
        self._sample |= dict(zip(self._inputs, self.split(self.lowest), strict=True))
        with without_compiler():
            known = with_known_shapes([*priors, *others], self._sample)
            own = zip(known, self._inputs, domains.values(), strict=False)
            terms = [*itertools.starmap(_with_tail, own), *known[len(priors) :]]
            terms = with_known_shapes(smallest_terms(terms, self._inputs), self._sample)
            try:
                self.total, self.steps = self._summed(terms)
            except TooCoupledError as error:
                raise self._too_coupled(error.variable) from None

    def split(self, states: Array) -> list[Array]:
        """Turn a last axis over all elements into an array for each latent."""
        return [
            states[..., self.owners == k].reshape(states.shape[:-1] + domain.shape).astype(v.dtype)
            for k, (v, domain) in enumerate(zip(self._inputs, self.domains.values(), strict=True))
        ]

    def drawn(self, steps: Sequence[Array], rng: np.random.Generator) -> Array:
        """Draw every element of the latents, for each row of a batch of the values of `steps`."""
        scopes = [step.scopes for step in self.steps]
        return self.lowest + drawn_backwards(steps, scopes, len(self.owners), rng)

    def _summed(self, terms: list[Any]) -> tuple[Any, list[Tables]]:
        links = dependence(terms, self._inputs, self._sample)
        self._colours = _coloured(sparse.vstack(links, format="csr"), self._sizes)
        shapes = map(np.shape, Program([], terms, self._sample)())
        rest, tables = list[Tables](), list[Tables]()
        for term, shape, own in zip(terms, shapes, links, strict=True):
            for table in self._tables(term, shape, own) if own.nnz else ():
                (tables if table.scopes.shape[1] else rest).append(table)
            rest += [] if own.nnz else [Tables(self._at(term, self.lowest), np.empty(0))]
        total, steps = summed_over(tables, self._sizes)
        return pt.add(total, *(table.values.sum() for table in rest)), steps

    def _tables(
        self, term: Any, shape: tuple[int, ...], links: sparse.csr_array
    ) -> Iterator[Tables]:
        rows, elements = links.nonzero()
        colours, first, axes = np.unique(self._colours[elements], True, True)
        sizes = self._sizes[elements[first]].tolist()
        if math.prod(sizes) > WIDEST_TABLE:
            raise TooCoupledError(int(elements[0]))
        scopes = np.full((links.shape[0], len(colours)), -1)
        scopes[rows, axes] = elements
        choices = np.zeros((math.prod(sizes), self._colours.max() + 1), int)
        choices[:, colours] = list(itertools.product(*map(range, sizes)))
        values = self._at_each(term, self.lowest + choices[:, self._colours], shape)
        values = values.reshape((*sizes, len(scopes)))
        for present in np.unique(scopes >= 0, axis=0):
            own = Tables(values[tuple(np.s_[:] if p else 0 for p in present)], scopes)
            chosen = np.flatnonzero(np.all((scopes >= 0) == present, axis=1))
            yield Tables(taken(own, chosen), scopes[chosen][:, present])

    def _at(self, term: Any, states: Array) -> Any:
        used = depends_on([term], self._inputs)
        own = zip(self._inputs, self.split(states), strict=True)
        return rebuild([term], {v: pt.constant(x) for v, x in own if v in used})[0]

    def _at_each(self, term: Any, states: Array, shape: tuple[int, ...]) -> Any:
        """Return the term at each row of `states`, along a first axis."""
        if len(states) <= UNROLLED:
            return pt.stack([pt.specify_shape(self._at(term, row), shape) for row in states])
        batches = {v: pt.constant(x) for v, x in zip(self._inputs, self.split(states), strict=True)}
        values = vectorize_graph(with_safe_logarithms(term, self._inputs), batches)
        return pt.broadcast_to(values, (len(states), *shape))

    def _too_coupled(self, element: int) -> ModelError:
        name = str(list(self.domains)[self.owners[element]].name)
        return ModelError(
            f"The discrete latent {name} cannot be summed out: so many of its elements act on the "
            f"same observations that a sum has over {WIDEST_TABLE:,} terms. If it has few elements "
            f"and its distribution is only a prior, call pim.declare(parameters={[name]!r}). If "
            "not, let each observation depend on one or two of them."
        )


def _is_input(variable: Variable) -> bool:
    return variable.owner is None and not isinstance(variable, Constant)


def _with_tail(prior: Any, value: Any, domain: Domain) -> Any:
    """Give the last value the chance of all beyond it, if a saved result was fitted so."""
    if not domain.is_lumped:
        return prior
    prior = guard_parameters([prior])[0]
    every = np.add.outer(domain.values, np.zeros(domain.shape, int)).astype(value.dtype)
    chances = pt.exp(vectorize_graph(prior, {value: pt.constant(every)}))
    lumped = chances[-1] + pt.maximum(1 - ROUNDING - chances.sum(axis=0), 0)
    return pt.switch(pt.eq(value, domain.values[-1]), pt.log(lumped + TINY), prior)


def _coloured(links: sparse.csr_array, sizes: Array) -> Array:
    """Colour greedily. Elements of one colour have the same number of values."""
    counts = np.diff(links.indptr)
    if counts.max() > np.log2(WIDEST_TABLE):
        raise TooCoupledError(int(links.indices[links.indptr[np.argmax(counts)]]))
    beside = (links.T @ links).tolil().rows
    colours, palette = np.full(len(sizes), -1), dict[tuple[int, int], int]()
    for element, size in enumerate(sizes.tolist()):
        used = set(colours[beside[element]].tolist())
        free = (palette.setdefault((size, k), len(palette)) for k in itertools.count())
        colours[element] = next(colour for colour in free if colour not in used)
    return colours
