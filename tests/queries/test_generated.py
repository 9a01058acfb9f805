"""A slice of the generator of queries. `benchmarks/query_study.py` is the long run."""

import pytest
from grammar.trials import trial


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in (*range(8, 16), 46, 56))]
)
def test_a_generated_case_is_right_or_warned(seed):
    verdict = trial(seed)
    assert verdict.outcome in ("right", "warned"), verdict
