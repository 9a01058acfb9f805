"""Check that our evaluator computes the user's model, against PyTensor's own evaluation.

Each graph is run at a point alone and inside a batch longer than the data, since NumPy's
broadcasting and our layouts take other routes there.
"""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.reference import BY_PYTENSOR, Compiled, Interpreted
from pymc_im.engine.cost import BLOCK_SIZE
from pymc_im.errors import logger
from pymc_im.likelihoods.adjustments import Readjust
from pymc_im.model.space import Space

TOLERANCE = 1e-5  # PyTensor keeps single precision where the model has it, and we do not
NEIGHBOURS = 1e-3  # an entry near zero is judged against this share of the largest
LEAST_SIZE = 1e-9  # against which any entry is judged
LONGER = 3  # the long batch has so many more rows than the data
LONGEST_BATCH = 200  # which bounds its cost
SHORTEST_BATCH = 48  # which still takes the routes of a large one

_linked: "weakref.WeakKeyDictionary[Variable, dict[Any, Interpreted]]" = weakref.WeakKeyDictionary()


class EvaluatorMismatch(Readjust):
    """Our value of `name` is not PyTensor's."""

    def __init__(self, name: str) -> None:
        super().__init__(mismatch=name)


class Reference(NamedTuple):
    """Our values at a batch of points, and PyMC's own graph for them, with its other inputs."""

    ours: Callable[[Array], list[Array]]
    graph: Variable
    given: Mapping[Variable, Any]


def mismatch_message(name: str) -> str:
    return (
        f"pymc_im's evaluator and PyTensor's disagree on {name}, so PyTensor's was used. The "
        "result is for your model, but takes much longer. Please report the model."
    )


def require_agreement(
    reference: Reference, name: str, space: Space, points: Array, row_size: int
) -> None:
    """Raise `EvaluatorMismatch` unless each of our values is the graph's, at every point."""
    ours, graph, fixed = reference
    given = [{**fixed, **space.by_input(point)} for point in points]
    if not given or BY_PYTENSOR in given[0]:
        return
    length = min(max(row_size + LONGER, SHORTEST_BATCH), LONGEST_BATCH, 2 * BLOCK_SIZE // row_size)
    long = ours(np.resize(points, (max(length, len(points)), points.shape[1])))
    found = [
        [*(v[0] for v in ours(point[None])), *(v[i] for v in long)]
        for i, point in enumerate(points)
    ]
    rows = list(range(len(points)))
    # Unrewritten, a graph can lose precision in a tail, so PyTensor's rewrites get a say too.
    for link in (_interpreted, partial(Compiled, in_python=True)):
        expected, errors = _evaluated(link, graph, [given[row] for row in rows])
        if len(errors) == len(points) and link is _interpreted:
            logger.info("PyTensor cannot evaluate %s (%r), so ours is unchecked.", name, errors[0])
        pairs = zip(rows, expected, strict=True)
        rows = [row for row, truth in pairs if not all(_agrees(v, truth) for v in found[row])]
        if not rows:
            return
    raise EvaluatorMismatch(name)


def _interpreted(inputs: list[Variable], outputs: list[Variable]) -> Interpreted:
    known = _linked.setdefault(outputs[0], {})
    key = tuple(map(id, inputs))
    if key not in known:
        known[key] = Interpreted(inputs, outputs)
    return known[key]


def _evaluated(
    reference: Any, graph: Variable, given: list[Any]
) -> tuple[list[Array | None], list[Exception]]:
    """Return the graph's value at each set of inputs, None where that raises, and the errors."""
    values: list[Array | None] = []
    function, errors = None, []
    for arguments in given:
        try:
            function = function or reference(list(arguments), [graph])
            values.append(function(*arguments.values())[0])
        # A user's Op may raise anything, and one that has only C code raises here.
        except Exception as error:
            values.append(None)
            errors.append(error)
    return values, errors


def _agrees(value: Array, truth: Array | None) -> bool:
    if truth is None:
        return True
    if np.shape(value) != np.shape(truth):
        return False
    # We compute some tails in which PyTensor underflows.
    truth = np.asarray(truth, float)
    finite = np.isfinite(truth)
    size = np.abs(truth) + NEIGHBOURS * np.abs(truth[finite]).max(initial=0) + LEAST_SIZE
    return bool(np.all((np.abs(value - truth) <= TOLERANCE * size)[finite]))
