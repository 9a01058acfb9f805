"""Which free variables are latent. Where the graph does not settle that, the user is asked."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_im.compiler.graphs import depends_on, operation
from pymc_im.compiler.shapes import shape_of
from pymc_im.errors import ModelError
from pymc_im.model.labels import Variables, declaration, names
from pymc_im.model.markers import Declared
from pymc_im.model.noncentred import is_standard_normal, scaled_variates
from pymc_im.model.observations import has_gaps_in_rows
from pymc_im.upstream.names import Ops

SHORTEST_CHAIN = 3  # so many single discrete values that depend on one another are no prior
IMPROPER = Ops.FlatRV, Ops.HalfFlatRV


def is_discrete(rv: Variable) -> bool:
    return not rv.type.dtype.startswith("float")


def is_missing_outcome(rv: Variable, model: Any) -> bool:
    stem = str(rv.name).removesuffix("_unobserved")
    return stem != rv.name and f"{stem}_observed" in model.named_vars


@dataclass
class Sorter:
    """`sinks` are the inputs of the observed variables and the losses."""

    model: Any
    observed: Variables
    sinks: list[Variable]
    declared: Declared
    doubts: dict[Variable, str] = field(default_factory=dict)
    # Factors of a doubtful vector, which would be in doubt themselves once that is a parameter.
    partners: list[Variable] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.free = list(self.model.free_RVs)
        known = [*self.free, *self.observed]
        self.parents = {rv: depends_on(rv.owner.inputs, known, False) for rv in self.free}

    def sorted(self) -> tuple[list[Variable], set[Variable]]:
        """Return the variables that the likelihood uses, and which of them are latent."""
        latent = set(filter(self._seems_latent, self.free))
        used = depends_on(self.sinks, [*self.free, *self.observed])
        # The rest of a row with gaps has a density only with those integrated out.
        gaps = [rv for rv in latent - set(used) if is_missing_outcome(rv, self.model)]
        used += filter(has_gaps_in_rows, gaps)
        for rv in used:
            used += [p for p in self.parents[rv] if p not in used] if rv in latent else []
        used = [rv for rv in self.free if rv in used]
        latent &= set(used)
        stated = self.declared.latent | self.declared.parameters
        open_ = [
            rv for rv in used if rv.name not in stated and not is_missing_outcome(rv, self.model)
        ]
        for rv in open_:
            if rv in latent and _is_single(rv) and not self._has_company(rv, latent):
                self.doubts[rv] = (
                    f"its distribution depends on {names(self.parents[rv])}, like a latent's, but "
                    "it is a single value"
                )
        roots = [rv for rv in open_ if rv not in latent]
        labels = {rv for rv in roots if is_discrete(rv) and self._is_label(rv, latent)}
        return used, latent | labels | self._noncentred(roots, used, latent)

    def require_settled(self) -> None:
        if not self.doubts:
            return
        reasons = " ".join(
            f"The role of {rv.name} is in doubt: {why}." for rv, why in self.doubts.items()
        )
        it, mixed = (
            ("it", "") if len(self.doubts) == 1 else ("each", " One call may give both lists.")
        )
        raise ModelError(
            f"{reasons} If {it} is a random effect, whose distribution is part of the model, call "
            f"{declaration(latent=self.doubts)}. If {it} is a fixed unknown, whose distribution is "
            f"only a prior, call {declaration(parameters=[*self.doubts, *self.partners])}.{mixed}"
        )

    def _seems_latent(self, rv: Variable) -> bool:
        if rv.name in self.declared.latent | self.declared.parameters:
            return rv.name in self.declared.latent
        # A later change point starts from an earlier one, which gives it a support and no more.
        is_range = operation(rv) == Ops.DiscreteUniformRV and _is_single(rv)
        return is_missing_outcome(rv, self.model) or bool(self.parents[rv]) and not is_range

    def _has_company(self, rv: Variable, latent: set[Variable]) -> bool:
        """Whether a single value is one more of a latent vector, or a link of a chain."""
        if any(not _is_single(other) and _same_distribution(rv, other) for other in latent):
            return True
        return is_discrete(rv) and len(self._chain(rv, latent)) >= SHORTEST_CHAIN

    def _chain(self, rv: Variable, latent: set[Variable]) -> list[Variable]:
        links = [
            (a, b) for a in latent for b in self.parents[a] if is_discrete(a) and is_discrete(b)
        ]
        chain = [rv]
        for member in chain:
            chain += {v for link in links if member in link for v in link} - set(chain)
            if len(chain) >= SHORTEST_CHAIN:
                break
        return chain

    def _is_label(self, rv: Variable, latent: set[Variable]) -> bool:
        """Whether a discrete variable with a fixed distribution is a latent all the same."""
        if _is_single(rv):
            # The first state of a chain.
            children = [v for v in latent if is_discrete(v) and rv in self.parents[v]]
            follows = any(
                _is_recursive(v) or _is_single(v) and v not in self.doubts for v in children
            )
            return follows and operation(rv) != Ops.DiscreteUniformRV
        blockers = self.model.rvs_to_values.keys() - latent
        fed = [shape_of(v) for v in self.observed if rv in ancestors([v], blockers - {v})]
        if math.prod(shape_of(rv)) in map(math.prod, fed):
            return True
        if shape_of(rv)[:1] in [s[:1] for s in fed] and operation(rv) != Ops.DiscreteUniformRV:
            self.doubts[rv] = "it has a value for each row, like a latent, but a fixed distribution"
        return False

    def _noncentred(
        self, roots: list[Variable], used: list[Variable], latent: set[Variable]
    ) -> set[Variable]:
        sinks = [*self.sinks, *(v for rv in latent for v in rv.owner.inputs)]
        # An improper distribution can only be a prior.
        roots = [rv for rv in roots if not is_discrete(rv) and operation(rv) not in IMPROPER]
        data = [*self.observed, *(rv for rv in used if is_missing_outcome(rv, self.model))]
        rows = {max(shape_of(rv)) for rv in self.observed if rv.type.ndim > 1}
        free = [rv for rv in used if rv not in data]
        with np.errstate(all="ignore"):
            found = scaled_variates(roots, sinks, free, data, self.model.rvs_to_transforms, rows)
        sure = {rv for rv, (certain, _) in found.items() if certain}
        effects = sure | {v for v in latent if v.name in self.declared.latent and not _is_single(v)}
        # A scale for each of several effects is itself a vector that something free multiplies.
        doubtful = [rv for rv, (_, factors) in found.items() if not effects & {rv, *factors}]
        doubtful.sort(key=lambda rv: self.model.rvs_to_transforms.get(rv) is not None)
        for rv in doubtful:
            # Loadings are fewer than the factors that they multiply.
            size = math.prod(shape_of(rv))
            longer = [v for v in found[rv][1] if math.prod(shape_of(v)) > size]
            if any(v in latent and self.model.rvs_to_transforms.get(v) is None for v in longer):
                continue
            if longer := list(filter(is_standard_normal, longer)):
                why = f"it is a standard normal vector times {rv.name}, like a factor"
                self.doubts |= {v: why for v in longer if v in roots}
            elif self.doubts.keys().isdisjoint(found[rv][1]):
                self.doubts[rv] = (
                    f"it is multiplied by {names(found[rv][1])}, like a non-centred random effect, "
                    "but it is not plainly a standard normal with a scale of its own"
                )
            elif rv not in self.doubts:
                self.partners.append(rv)
        return sure


def _is_single(rv: Variable) -> bool:
    return shape_of(rv) in ((), (1,))


def _is_recursive(rv: Variable) -> bool:
    return any(
        operation(v) == Ops.Scan for v in ancestors(getattr(rv.owner.op, "inner_outputs", []))
    )


def _same_distribution(one: Variable, other: Variable) -> bool:
    if type(one.owner.op) is not type(other.owner.op) or not hasattr(one.owner.op, "dist_params"):
        return False
    first, second = (
        [_unpadded(v) for v in rv.owner.op.dist_params(rv.owner)] for rv in (one, other)
    )
    return bool(equal_computations(first, second))


def _unpadded(variable: Variable) -> Variable:
    """Take off the axes of length one that a distribution adds to its arguments."""
    while operation(variable) == Ops.DimShuffle:
        variable = variable.owner.inputs[0]
    return variable
