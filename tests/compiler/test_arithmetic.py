"""Factoring a derivative's sums and products changes their cost, and not their values."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort

from pymc_im.compiler.arithmetic import economical
from pymc_im.compiler.density import gradient_of
from pymc_im.compiler.graphs import rewritten
from pymc_im.compiler.peepholes import unguarded
from pymc_im.compiler.program import batched_program

ROWS = 7
a, b, c = INPUTS = [pt.tensor(dtype="float64", shape=shape) for shape in ((ROWS,), (ROWS,), ())]


def evaluated(outputs):
    rng = np.random.default_rng(0)
    values = [rng.uniform(0.5, 2, (3, *v.type.shape)) for v in INPUTS]
    return batched_program(INPUTS, outputs)(*values)


def passes(outputs):
    return sum(max(len(node.inputs) - 1, 1) for node in toposort(outputs) if node.outputs[0].ndim)


@pytest.mark.parametrize(
    "graph",
    [
        c * np.ones(ROWS),
        -a * b - c * a,
        a * (a > 1) * (b > 1) + pt.mul(a > 1, b > 1, np.float64(2)),
        a / (2 * b) - 3 / b + a * a * c / (a + b),
        np.zeros(ROWS) * a + np.arange(ROWS) * np.float64(3),
        a[:, None] * np.full((ROWS, 2), 4.0) - c,
    ],
)
def test_values_and_shapes_are_kept(graph):
    (found,), (expected,) = evaluated(economical([graph], INPUTS, c)), evaluated([graph])
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_third_derivative_takes_fewer_passes():
    graphs = [pt.sum((b - (pt.exp(-c * b) - pt.exp(-a * b)) / (a - c - 3)) ** 2)]
    for _ in range(3):
        graphs += gradient_of(graphs[-1].sum(), [a])
    graphs = rewritten(graphs, "ShapeOpt", "canonicalize")
    shorter = economical(graphs, INPUTS, graphs[0])
    assert shorter[0] is graphs[0]
    assert passes(shorter) < 0.7 * passes(graphs)
    for found, expected in zip(evaluated(shorter), evaluated(graphs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_only_a_check_on_the_whole_density_is_dropped():
    checked = pt.switch(a > 1, -(a**2), np.array([-np.inf]))
    assert np.isfinite(evaluated([unguarded(checked.sum())])).all()
    mixture = pt.logaddexp(checked, -b).sum()
    assert unguarded(mixture) is mixture
