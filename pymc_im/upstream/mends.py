"""Correct, while we derive graphs, the cdfs that some versions of PyMC have wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from pymc_im.upstream.private import logcdf_rules


def _wald(wrong: Callable[..., Any], op: Any, value: Any, *inputs: Any, **options: Any) -> Any:
    """PyMC's formula is that for the reciprocal of `lam`."""
    *first, lam, shift = inputs
    return wrong(op, value, *first, 1 / lam, shift, **options)


def _student(wrong: Callable[..., Any], op: Any, value: Any, *inputs: Any, **options: Any) -> Any:
    """PyMC's is NaN at infinity."""
    inner = wrong(op, pt.switch(pt.isinf(value), 0.0, value), *inputs, **options)
    return pt.switch(pt.isinf(value), pt.minimum(value, 0), inner)


def _uniform(wrong: Callable[..., Any], op: Any, value: Any, *inputs: Any, **options: Any) -> Any:
    """PyMC's leaves out the least value."""
    return wrong(op, pt.floor(value) + 1 / 2, *inputs, **options)


@cache
def _needed() -> dict[type, Callable[..., Any]]:
    """Try each cdf where its value is known."""
    trials = [
        (_wald, pm.Wald.dist(mu=2, lam=6), 2.0, 0.607313),
        (_student, pm.StudentT.dist(4), np.inf, 1.0),
        (_uniform, pm.DiscreteUniform.dist(1, 4), 1, 0.25),
    ]
    mode = Mode(linker="py", optimizer=None)
    return {
        type(dist.owner.op): mend
        for mend, dist, value, chance in trials
        if not np.isclose(np.exp(pm.logcdf(dist, value).eval(mode=mode)), chance)
    }


@contextmanager
def mended_cdfs() -> Iterator[None]:
    """PyMC's own rules are back afterwards. An inner use changes nothing."""
    wrong = {kind: logcdf_rules.dispatch(kind) for kind in _needed()}
    wrong = {kind: rule for kind, rule in wrong.items() if not isinstance(rule, partial)}
    try:
        for kind, rule in wrong.items():
            logcdf_rules.register(kind, partial(_needed()[kind], rule))
        yield
    finally:
        for kind, rule in wrong.items():
            logcdf_rules.register(kind, rule)
