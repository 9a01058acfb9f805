"""Boolean combinations of the signs of features, in disjunctive normal form."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_im.arrays import Array

NEGATIVE = 1  # a set of signs is the sum of its members
ZERO = 2
POSITIVE = 4
ANY_SIGN = NEGATIVE | ZERO | POSITIVE
MOST_CLAUSES = 2000  # each costs several constrained fits

Clause = frozenset[tuple[int, int]]
"""Pairs of a feature's number and the signs that it may have, all of which must hold."""


@dataclass(frozen=True)
class Sign:
    """Feature number `feature` has one of the signs in the bit mask `allowed`."""

    feature: int
    allowed: int


@dataclass(frozen=True)
class Junction:
    """All of the parts hold, or any of them."""

    needs_all: bool
    parts: tuple["Formula", ...]


Formula = Sign | Junction
TRUE = Junction(True, ())
FALSE = Junction(False, ())


def all_of(parts: Iterable[Formula]) -> Formula:
    return Junction(True, tuple(parts))


def any_of(parts: Iterable[Formula]) -> Formula:
    return Junction(False, tuple(parts))


def negated(formula: Formula) -> Formula:
    if isinstance(formula, Sign):
        return Sign(formula.feature, ANY_SIGN & ~formula.allowed)
    return Junction(not formula.needs_all, tuple(map(negated, formula.parts)))


def holds(values: Array, allowed: int) -> Array:
    signs = NEGATIVE * (values < 0) + ZERO * (values == 0) + POSITIVE * (values > 0)
    return signs & allowed > 0


def satisfied(formula: Formula, values: Sequence[float] | Array) -> bool:
    """Whether the formula holds where the features have these values."""
    if isinstance(formula, Sign):
        return bool(holds(np.asarray(values[formula.feature]), formula.allowed))
    return (all if formula.needs_all else any)(satisfied(part, values) for part in formula.parts)


def mirrored(allowed: int) -> int:
    """Return the signs that minus the feature may have."""
    return (
        allowed & ZERO | POSITIVE * bool(allowed & NEGATIVE) | NEGATIVE * bool(allowed & POSITIVE)
    )


def substituted(formula: Formula, rule: "dict[int, dict[int, Formula]]") -> Formula:
    """Replace each sign by ``rule[feature][allowed]``."""
    if isinstance(formula, Sign):
        return rule[formula.feature][formula.allowed]
    return Junction(formula.needs_all, tuple(substituted(part, rule) for part in formula.parts))


def signs_in(formula: Formula) -> list[Sign]:
    if isinstance(formula, Sign):
        return [formula]
    return list(dict.fromkeys(sign for part in formula.parts for sign in signs_in(part)))


def clauses(formula: Formula) -> list[Clause]:
    """Return clauses whose union is the formula, without those that contradict themselves."""
    if isinstance(formula, Sign):
        if formula.allowed == ANY_SIGN:
            return [frozenset()]
        return [frozenset({(formula.feature, formula.allowed)})] if formula.allowed else []
    parts = list(map(clauses, formula.parts))
    if formula.needs_all:
        return reduce(_intersections, sorted(parts, key=len), [frozenset()])
    return list(dict.fromkeys(clause for part in parts for clause in part))


def _intersections(left: list[Clause], right: list[Clause]) -> list[Clause]:
    result: dict[Clause, None] = {}
    for first in left:
        for second in right:
            merged = dict(first)
            for feature, allowed in second:
                merged[feature] = merged.get(feature, ANY_SIGN) & allowed
            if all(merged.values()):
                result[frozenset(merged.items())] = None
        if len(result) > MOST_CLAUSES:
            raise ValueError(
                f"The hypothesis, or its complement, splits into more than {MOST_CLAUSES:,} cases. "
                "State it with fewer comparisons, such as one of a `.max()` or `.min()`."
            )
    return list(result)
