"""Ordinary designs, and the awkward small data sets that they give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pymc as pm
from scipy.special import expit, ndtr

from faults import outcomes as o

REAL, POSITIVE, UNIT, CUT, ORDERED_UNIT = "real", "positive", "unit", "cut", "ordered unit"


@dataclass(frozen=True)
class Design:
    """A model, with the range from which each parameter's true value is drawn.

    `arguments(xp, p, d)` gives the outcome's arguments from NumPy or PyTensor, the parameters and
    the covariates. `effects(p, d)` lists the random effects that are added to the first of them, as
    a standard deviation, a grouping and a multiplier. `regular` bounds the parameters of a model
    whose likelihood is unbounded outside them.
    """

    outcome: o.Replicates
    arguments: Callable
    parameters: dict
    rows: tuple = (8, 30)
    effects: Callable | None = None
    regular: dict = field(default_factory=dict)


def real(low, high):
    return REAL, low, high


def positive(low, high):
    return POSITIVE, low, high


def unit(low, high):
    return UNIT, low, high


def sigmoid(xp, x):
    return expit(x) if xp is np else xp.sigmoid(x)


def line(p, d):
    return p.a + p.b * d.x


def curve(mean, noise=(0.03, 0.4), rows=(7, 16), **parameters):
    return Design(
        o.NORMAL,
        lambda xp, p, d: (mean(xp, p, d), p.s),
        {**parameters, "s": positive(*noise)},
        rows,
    )


def mixed(outcome, arguments, parameters, effects, rows=(12, 32)):
    return Design(outcome, arguments, {**parameters, "sd": positive(0.05, 1.5)}, rows, effects)


def intercepts(p, d):
    return [(p.sd, d.cluster, 1)]


LINE = {"a": real(-1.5, 1.5), "b": real(-2, 2)}
GROUPS = {"a": real(-2.5, 1), "b": real(-1, 1), "c": real(-3, 3)}
SCALE = {"s": positive(0.3, 2)}
CUTS = {"b": real(-2, 2), "c[0]": (CUT, -3, -1), "c[1]": (CUT, -0.6, 0.6), "c[2]": (CUT, 1, 3)}
ORDERED_LOGIT, ORDERED_PROBIT = (
    o.ordinal(expit, pm.OrderedLogistic),
    o.ordinal(ndtr, pm.OrderedProbit),
)


def cuts(p):
    return [value for name, value in sorted(vars(p).items()) if name.startswith("c[")]


def ordered_rates(xp, p, d):
    low, middle, high = cuts(p)
    rate = low * (d.level == 0) + middle * (d.level == 1) + high * (d.level == 2)
    return (xp.where((low <= middle) & (middle <= high), rate, np.nan) if xp is np else rate,)


DESIGNS = {
    # Generalised linear models
    "linear": Design(o.NORMAL, lambda xp, p, d: (line(p, d), p.s), LINE | SCALE, (5, 12)),
    "spread grows": Design(o.NORMAL, lambda xp, p, d: (line(p, d), p.s * xp.exp(p.g * d.x)), LINE | SCALE | {"g": real(-0.5, 0.5)}, (14, 30)),
    "logistic": Design(o.logit(1), lambda xp, p, d: (line(p, d),), LINE, (8, 20)),
    "logistic with a flag": Design(o.logit(1), lambda xp, p, d: (line(p, d) + p.c * d.flag,), GROUPS, (12, 30)),
    "probit": Design(o.probit(1), lambda xp, p, d: (line(p, d),), LINE, (8, 20)),
    "probit with a flag": Design(o.probit(3), lambda xp, p, d: (line(p, d) + p.c * d.flag,), GROUPS, (6, 12)),
    "cloglog": Design(o.cloglog(2), lambda xp, p, d: (line(p, d) + p.c * d.flag,), GROUPS, (8, 16)),
    "poisson": Design(o.POISSON, lambda xp, p, d: (xp.exp(line(p, d) + p.c * d.flag),), GROUPS, (8, 20)),
    "poisson by year": Design(o.POISSON, lambda xp, p, d: (xp.exp(p.a + p.b * d.t),), {"a": real(-3, 1), "b": real(-0.1, 0.3)}, (6, 12)),
    "additive rates": Design(o.POISSON, lambda xp, p, d: (p.a + p.b * d.t,), {"a": positive(0.1, 3), "b": positive(0.02, 1)}, (6, 12)),
    "negative binomial": Design(o.NEGATIVE_BINOMIAL, lambda xp, p, d: (xp.exp(line(p, d)), p.k), {"a": real(0, 2), "b": real(-1, 1), "k": positive(0.7, 30)}),
    "gamma": Design(o.GAMMA, lambda xp, p, d: (xp.exp(line(p, d)), p.k), LINE | {"k": positive(0.5, 10)}, (6, 15)),
    "beta": Design(o.BETA, lambda xp, p, d: (line(p, d), p.k), {"a": real(-2, 2), "b": real(-1, 1), "k": positive(3, 30)}),
    "beta-binomial": Design(o.beta_binomial(8), lambda xp, p, d: (line(p, d), p.k), LINE | {"k": positive(2, 50)}),
    "student": Design(o.STUDENT, lambda xp, p, d: (line(p, d), p.s, p.nu), LINE | SCALE | {"nu": positive(3, 30)}, (20, 40), regular={"nu": (0.5, np.inf)}),
    "laplace": Design(o.LAPLACE, lambda xp, p, d: (line(p, d), p.s), LINE | SCALE, (7, 20)),
    "skew-normal": Design(o.SKEW_NORMAL, lambda xp, p, d: (p.m, p.s, p.k), {"m": real(0, 10), "k": real(-5, 5)} | SCALE, (15, 40)),
    # Curves
    "michaelis-menten": curve(lambda xp, p, d: p.V * d.t / (p.K + d.t), V=positive(2, 8), K=positive(1, 60)),
    "saturating growth": curve(lambda xp, p, d: p.A * (1 - xp.exp(-p.k * d.t)), A=positive(2, 8), k=positive(0.02, 0.8)),
    "free asymptote": curve(lambda xp, p, d: p.A * (1 - xp.exp(-p.k * d.t)), A=real(2, 8), k=positive(0.02, 0.8)),
    "logistic growth": curve(lambda xp, p, d: p.A * sigmoid(xp, p.r * (d.t - p.m)), (0.03, 0.3), A=positive(3, 9), r=positive(0.3, 1), m=real(4, 13)),
    "gompertz": curve(lambda xp, p, d: p.A * xp.exp(-p.b * xp.exp(-p.r * d.t)), (0.03, 0.2), A=positive(3, 9), b=positive(2, 5), r=positive(0.1, 0.6)),
    "decay to a floor": curve(lambda xp, p, d: p.c + p.A * xp.exp(-p.k * d.t), c=real(0, 2), A=real(2, 5), k=positive(0.05, 1)),
    "emax": curve(lambda xp, p, d: p.e + p.E * (d.t - 1) / (p.D + d.t - 1), e=real(0, 2), E=real(1, 4), D=positive(0.5, 20)),
    "hill": curve(lambda xp, p, d: p.T / (1 + (p.D / d.t) ** p.h), rows=(10, 20), T=positive(2, 6), D=positive(2, 12), h=positive(1, 4)),
    "four-parameter": curve(lambda xp, p, d: p.c + p.A * sigmoid(xp, p.h * (xp.log(d.t) - p.m)), (0.05, 0.3), (12, 24), c=real(0, 1), A=real(2, 5), h=positive(1.5, 5), m=real(1, 2.2)),
    "power law": curve(lambda xp, p, d: p.a * d.t**p.b, (0.1, 1), a=positive(0.5, 3), b=real(-1, 1)),
    "ricker": Design(o.LOGNORMAL, lambda xp, p, d: (xp.log(p.a * d.t) - d.t / p.K, p.s), {"a": positive(1, 5), "K": positive(3, 60), "s": positive(0.1, 0.7)}, (7, 16)),
    "broken stick": curve(lambda xp, p, d: p.a + p.b * xp.maximum(d.t - 1 - 8 * p.k, 0), (0.2, 0.8), (12, 24), a=real(0, 2), b=real(0.5, 2), k=unit(0.2, 0.8)),
    "frequency": Design(o.NORMAL, lambda xp, p, d: (xp.sin((0.2 + 4 * p.w) * (d.t + d.x)), 0.8), {"w": unit(0.1, 0.9)}, (10, 20)),
    "natural mortality": Design(o.binomial(10), lambda xp, p, d: (p.c + (1 - p.c) * sigmoid(xp, p.b * (d.t - p.m)),), {"c": unit(0.02, 0.3), "b": positive(0.4, 2), "m": real(3, 9)}, (6, 12)),
    # Ordered outcomes and parameters
    "ordered logit": Design(ORDERED_LOGIT, lambda xp, p, d: (p.b * d.x, *cuts(p)), CUTS, (12, 40)),
    "ordered probit": Design(ORDERED_PROBIT, lambda xp, p, d: (p.b * d.x, *cuts(p)), CUTS, (12, 40)),
    "ordered logit with a flag": Design(ORDERED_LOGIT, lambda xp, p, d: (p.b * d.flag, *cuts(p)), CUTS, (10, 24)),
    "ordered rates": Design(o.binomial(5), ordered_rates, {"c[0]": (ORDERED_UNIT, 0.01, 0.2), "c[1]": (ORDERED_UNIT, 0.2, 0.6), "c[2]": (ORDERED_UNIT, 0.6, 0.99)}, (3, 9)),
    # Survival and censoring
    "weibull": Design(o.CENSORED_WEIBULL, lambda xp, p, d: (xp.exp(p.a + p.b * d.flag), p.k), {"a": real(0.5, 1.8), "b": real(0, 2), "k": positive(0.7, 3)}, (12, 30)),
    "exponential": Design(o.CENSORED_EXPONENTIAL, lambda xp, p, d: (xp.exp(line(p, d) + p.c * d.flag),), {"a": real(1, 2.5), "b": real(-1, 1), "c": real(0, 3)}, (10, 24)),
    "lognormal": Design(o.CENSORED_LOGNORMAL, lambda xp, p, d: (p.a + p.b * d.flag, p.s), {"a": real(0.5, 1.8), "b": real(0, 2), "s": positive(0.4, 1.2)}, (12, 30)),
    "tobit": Design(o.TOBIT, lambda xp, p, d: (line(p, d), p.s), {"a": real(-0.3, 1), "b": real(-1, 1)} | SCALE, (14, 30)),
    "truncated normal": Design(o.TRUNCATED_NORMAL, lambda xp, p, d: (p.m, p.s), {"m": real(-1, 2)} | SCALE),
    # Extra zeros
    "inflated poisson": Design(o.INFLATED_POISSON, lambda xp, p, d: (p.psi, xp.exp(line(p, d))), {"psi": unit(0.4, 0.98), "a": real(-0.3, 1.3), "b": real(-0.7, 0.7)}, (15, 40)),
    "inflated negative binomial": Design(o.INFLATED_NEGATIVE_BINOMIAL, lambda xp, p, d: (p.psi, p.m, p.k), {"psi": unit(0.4, 0.95), "m": positive(1, 6), "k": positive(0.7, 10)}, (20, 50)),
    "hurdle": Design(o.HURDLE_POISSON, lambda xp, p, d: (p.psi, xp.exp(p.a + p.b * d.flag)), {"psi": unit(0.5, 0.95), "a": real(-1, 1), "b": real(-1, 1)}, (16, 30)),
    "occupancy": Design(o.occupancy(3), lambda xp, p, d: (p.psi, p.p), {"psi": unit(0.3, 0.9), "p": unit(0.15, 0.6)}, (12, 30)),
    "occupancy by habitat": Design(o.occupancy(4), lambda xp, p, d: (sigmoid(xp, line(p, d)), p.p), LINE | {"p": unit(0.2, 0.6)}, (20, 40)),
    # Extreme values and thresholds
    "gumbel": Design(o.GUMBEL, lambda xp, p, d: (line(p, d), p.s), LINE | SCALE, (6, 20)),
    "gev": Design(o.GEV, lambda xp, p, d: (p.m, p.s, p.k), {"m": real(0, 10), "k": real(-0.4, 0.4)} | SCALE, (18, 45), regular={"k": (-1, 3)}),
    "generalised pareto": Design(o.PARETO, lambda xp, p, d: (p.s, p.k), SCALE | {"k": real(-0.4, 0.5)}, (15, 45), regular={"k": (-1, np.inf)}),
    "shifted weibull": Design(o.SHIFTED_WEIBULL, lambda xp, p, d: (p.t, p.b, p.k), {"t": real(1, 10), "b": positive(1, 5), "k": positive(1.8, 4)}, (20, 45), regular={"k": (1, 1e5)}),
    "shifted lognormal": Design(o.SHIFTED_LOGNORMAL, lambda xp, p, d: (p.t, p.m, p.s), {"t": real(1, 10), "m": real(0, 1.5), "s": positive(0.3, 0.9)}, (20, 45), regular={"s": (1e-5, 2.5)}),
    # Mixed models
    "random intercepts": mixed(o.NORMAL, lambda xp, p, d: (line(p, d), p.s), LINE | SCALE, intercepts),
    "cluster-level effect": mixed(o.NORMAL, lambda xp, p, d: (p.a + p.b * (d.cluster % 2), p.s), LINE | SCALE, intercepts),
    "random slopes": mixed(o.NORMAL, lambda xp, p, d: (line(p, d), p.s), LINE | SCALE | {"slope_sd": positive(0.05, 1)}, lambda p, d: [*intercepts(p, d), (p.slope_sd, d.cluster, d.x)], (20, 36)),
    "crossed": mixed(o.NORMAL, lambda xp, p, d: (p.a, p.s), {"a": real(-2, 2), "level_sd": positive(0.05, 1)} | SCALE, lambda p, d: [*intercepts(p, d), (p.level_sd, d.level, 1)]),
    "meta-analysis": mixed(o.NORMAL, lambda xp, p, d: (p.a, 0.2 + 0.1 * d.t), {"a": real(-1, 1)}, lambda p, d: [(p.sd, d.row, 1)], (3, 8)),
    "binomial clusters": mixed(o.logit(4), lambda xp, p, d: (line(p, d),), {"a": real(-1, 1), "b": real(-1, 1)}, intercepts),
    "binary clusters": mixed(o.logit(1), lambda xp, p, d: (line(p, d),), {"a": real(-1, 1), "b": real(-1, 1)}, intercepts, (30, 60)),
    "binomial slopes": mixed(o.logit(6), lambda xp, p, d: (line(p, d),), {"a": real(-1, 1), "b": real(-1, 1), "slope_sd": positive(0.05, 1)}, lambda p, d: [*intercepts(p, d), (p.slope_sd, d.cluster, d.x)], (20, 36)),
    "binomial crossed": mixed(o.logit(5), lambda xp, p, d: (p.a + 0 * d.x,), {"a": real(-2, 1), "level_sd": positive(0.05, 1)}, lambda p, d: [*intercepts(p, d), (p.level_sd, d.level, 1)]),
    "poisson clusters": mixed(o.LOG_POISSON, lambda xp, p, d: (line(p, d),), {"a": real(-1, 2), "b": real(-0.5, 0.5)}, intercepts),
    "poisson nested": mixed(o.LOG_POISSON, lambda xp, p, d: (p.a + p.b * (d.cluster % 2),), {"a": real(0, 2), "b": real(-1, 1), "row_sd": positive(0.05, 0.8)}, lambda p, d: [*intercepts(p, d), (p.row_sd, d.row, 1)], (12, 20)),
}  # fmt: skip


@dataclass(frozen=True)
class Sample:
    design: Design
    truth: dict
    covariates: SimpleNamespace
    y: np.ndarray


def sample(design, rng):
    """Draw a size, covariates, a truth and the outcome. Covariates are exact in single precision."""
    n = int(rng.integers(design.rows[0], design.rows[1] + 1))
    row = np.arange(n)
    d = SimpleNamespace(
        row=row,
        x=np.round(64 * rng.normal(size=n)) / 64,
        t=np.round(np.linspace(1, 12, n)),
        flag=1.0 * (rng.permutation(n) < max(3, n * rng.uniform(0.2, 0.5))),
        level=row % 3,
        cluster=row * int(rng.integers(4, 7)) // n,
    )
    truth = {
        name: np.exp(rng.uniform(np.log(low), np.log(high)))
        if kind == POSITIVE
        else rng.uniform(low, high)
        for name, (kind, low, high) in design.parameters.items()
    }
    p = SimpleNamespace(**truth)
    first, *rest = (np.broadcast_to(a, n) for a in design.arguments(np, p, d))
    for sd, group, multiplier in design.effects(p, d) if design.effects else ():
        first = first + sd * rng.normal(size=n)[group] * multiplier
    return Sample(design, truth, d, design.outcome.draw(rng, first, *rest))
