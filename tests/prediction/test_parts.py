"""Properties of the pieces: an element's graph, and the normal score."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_im.compiler.elements import elements
from pymc_im.compiler.program import Program, batched_program
from pymc_im.prediction.outcomes import Scale, Scorer

RNG = np.random.default_rng(0)
MATRIX, GROUPS = RNG.normal(size=(5, 4)), RNG.integers(4, size=5)
FORMS = {
    "a design": lambda b, u: pt.exp(MATRIX @ b),
    "two sides": lambda b, u: (MATRIX * b) @ u + b[0],
    "groups": lambda b, u: pt.sigmoid(b)[GROUPS] * MATRIX[:, 0],
    "slopes": lambda b, u: (u @ u.T)[GROUPS, 1] + u[GROUPS].sum(axis=1),
    "pairs": lambda b, u: u[GROUPS[:, None], [0, 2]].T * b[-1],
    "a slice": lambda b, u: pt.tanh(u)[1:, GROUPS % 3].max(axis=0) + b.cumsum()[GROUPS],
    "a fill": lambda b, u: pt.alloc(b, 2, 4) + pt.special.softmax(u, axis=0)[:, 0],
    "one row": lambda b, u: pt.exp(b)[GROUPS[:1]] - u[2, 1],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_element_is_that_of_the_whole(form):
    b, u = pt.tensor(shape=(4,)), pt.tensor(shape=(4, 3))
    whole, values = FORMS[form](b, u), [RNG.normal(size=v.type.shape) for v in (b, u)]
    (expected,) = Program([b, u], [whole])(*values)
    indices = [pt.tensor(dtype="int64", shape=(1,)) for _ in expected.shape]
    program = batched_program([b, u, *indices], elements([whole], indices, [b, u]))
    places = np.indices(expected.shape).reshape(expected.ndim, -1, 1)
    (found,) = program(*(np.repeat([x], expected.size, axis=0) for x in values), *places)
    np.testing.assert_allclose(found, expected.ravel())


@pytest.mark.parametrize(
    ("scale", "law"),
    [
        (Scale.LINEAR, stats.skewnorm(3)),
        (Scale.LOG, stats.gamma(0.4)),
        (Scale.LOGIT, stats.beta(2, 0.7)),
        (Scale.COUNT, stats.poisson(2.5)),
        (Scale.COUNT, stats.nbinom(3, 0.02)),
    ],
)
def test_scores_are_standard_normal_with_or_without_a_cdf(scale, law):
    rng = np.random.default_rng(0)
    values = scale.drawn(law.rvs(2000, random_state=rng).astype(float), rng)
    density = law.logpmf if scale is Scale.COUNT else law.logpdf
    with np.errstate(all="ignore"):
        exact, summed = (
            Scorer(scale, lambda x, rows: density(x), cdf)(values, np.full(2000, values.std()))
            for cdf in (lambda x, rows: law.logcdf(x), None)
        )
    assert stats.kstest(exact, "norm").pvalue > 0.001
    np.testing.assert_allclose(summed, exact, atol=0.02)
