"""Distributions and their wrappers, each written once for PyMC and once for SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

SHIFT = 2.0  # of a mixture's second component, in the linear predictor


@dataclass(frozen=True)
class Family:
    """`arguments` and `frozen` take the linear predictor, and a shape that is truly `shape`."""

    kind: type
    arguments: Callable
    frozen: Callable
    shape: float | None = None
    hurdle: type | None = None
    moves: bool = False

    @property
    def is_count(self):
        return issubclass(self.kind, pm.Discrete)


FAMILIES = {
    "normal": Family(pm.Normal, lambda e, s: {"mu": e, "sigma": s}, stats.norm, 0.5),
    "student": Family(
        pm.StudentT, lambda e, s: {"nu": 5, "mu": e, "sigma": s}, lambda e, s: stats.t(5, e, s), 0.5
    ),
    "logistic": Family(pm.Logistic, lambda e, s: {"mu": e, "s": s}, stats.logistic, 0.3),
    "gumbel": Family(pm.Gumbel, lambda e, s: {"mu": e, "beta": s}, stats.gumbel_r, 0.4),
    "exponential": Family(
        pm.Exponential, lambda e, _: {"lam": pt.exp(-e)}, lambda e, _: stats.expon(0, np.exp(e))
    ),
    "weibull": Family(
        pm.Weibull,
        lambda e, s: {"alpha": s, "beta": pt.exp(e)},
        lambda e, s: stats.weibull_min(s, 0, np.exp(e)),
        2.5,
    ),
    "gamma": Family(
        pm.Gamma,
        lambda e, s: {"alpha": s, "beta": s * pt.exp(-e)},
        lambda e, s: stats.gamma(s, 0, np.exp(e) / s),
        4.0,
        pm.HurdleGamma,
    ),
    "lognormal": Family(
        pm.LogNormal,
        lambda e, s: {"mu": e, "sigma": s},
        lambda e, s: stats.lognorm(s, 0, np.exp(e)),
        0.5,
        pm.HurdleLogNormal,
    ),
    "wald": Family(
        pm.Wald,
        lambda e, s: {"mu": pt.exp(e), "lam": s},
        lambda e, s: stats.invgauss(np.exp(e) / s, 0, s),
        15.0,
    ),
    "beta": Family(
        pm.Beta,
        lambda e, s: {"alpha": s * pt.sigmoid(e - 1), "beta": s * pt.sigmoid(1 - e)},
        lambda e, s: stats.beta(s * expit(e - 1), s * expit(1 - e)),
        25.0,
    ),
    "poisson": Family(
        pm.Poisson,
        lambda e, _: {"mu": pt.exp(e + 1)},
        lambda e, _: stats.poisson(np.exp(e + 1)),
        hurdle=pm.HurdlePoisson,
    ),
    "negative binomial": Family(
        pm.NegativeBinomial,
        lambda e, s: {"mu": pt.exp(e + 1), "alpha": s},
        lambda e, s: stats.nbinom(s, s / (s + np.exp(e + 1))),
        3.0,
        pm.HurdleNegativeBinomial,
    ),
    "geometric": Family(
        pm.Geometric, lambda e, _: {"p": pt.sigmoid(-e)}, lambda e, _: stats.geom(expit(-e))
    ),
    "binomial": Family(
        pm.Binomial,
        lambda e, _: {"n": 12, "p": pt.sigmoid(e - 1)},
        lambda e, _: stats.binom(12, expit(e - 1)),
    ),
    "uniform": Family(
        pm.Uniform,
        lambda e, _: {"lower": 0, "upper": pt.exp(e)},
        lambda e, _: stats.uniform(0, np.exp(e)),
        moves=True,
    ),
    "pareto": Family(
        pm.Pareto,
        lambda e, s: {"alpha": s, "m": pt.exp(e)},
        lambda e, s: stats.pareto(s, 0, np.exp(e)),
        4.0,
        moves=True,
    ),
}


@dataclass(frozen=True)
class Plain:
    """An outcome's distribution. A wrapper with a `weight` has that further parameter."""

    family: Family
    weight = None

    @classmethod
    def suits(cls, family):
        return True

    def limit(self, share):
        return float(self.family.frozen(1.0, self.family.shape).ppf(share))

    def dist(self, eta, shape, **options):
        return self.family.kind.dist(**self.family.arguments(eta, shape), **options)

    def observe(self, eta, shape, weight, **options):
        return self.family.kind("y", **self.family.arguments(eta, shape), **options)

    def logp(self, y, eta, shape, weight):
        law = self.family.frozen(eta, shape)
        return law.logpmf(y) if self.family.is_count else law.logpdf(y)

    def cdf(self, y, eta, shape, weight):
        return self.family.frozen(eta, shape).cdf(y)

    def draw(self, eta, shape, weight, rng):
        return self.family.frozen(eta, shape).rvs(random_state=rng)


class Wrapper(Plain):
    @classmethod
    def suits(cls, family):
        return not family.moves


class Censored(Wrapper):
    def observe(self, eta, shape, weight, **options):
        return pm.Censored("y", self.dist(eta, shape), None, self.limit(0.9), **options)

    def logp(self, y, eta, shape, weight):
        top = self.limit(0.9)
        beyond = self.family.frozen(eta, shape).logsf(top - self.family.is_count)
        return np.where(y == top, beyond, super().logp(y, eta, shape, weight))

    def cdf(self, y, eta, shape, weight):
        return np.where(y >= self.limit(0.9), 1, super().cdf(y, eta, shape, weight))

    def draw(self, eta, shape, weight, rng):
        return np.minimum(super().draw(eta, shape, weight, rng), self.limit(0.9))


class Truncated(Wrapper):
    @property
    def lower(self):
        return self.limit(0.15) + self.family.is_count

    def _kept(self, eta, shape):
        return self.family.frozen(eta, shape).sf(self.lower - self.family.is_count)

    def observe(self, eta, shape, weight, **options):
        return pm.Truncated("y", self.dist(eta, shape), lower=self.lower, **options)

    def logp(self, y, eta, shape, weight):
        return super().logp(y, eta, shape, weight) - np.log(self._kept(eta, shape))

    def cdf(self, y, eta, shape, weight):
        return np.maximum(1 - self.family.frozen(eta, shape).sf(y) / self._kept(eta, shape), 0)

    def draw(self, eta, shape, weight, rng):
        return self.family.frozen(eta, shape).isf(self._kept(eta, shape) * rng.random(len(eta)))


class Hurdle(Truncated):
    weight = 0.75

    @classmethod
    def suits(cls, family):
        return family.hurdle is not None

    @property
    def lower(self):
        return int(self.family.is_count)

    def observe(self, eta, shape, weight, **options):
        return self.family.hurdle("y", weight, **self.family.arguments(eta, shape), **options)

    def logp(self, y, eta, shape, weight):
        return np.where(y == 0, np.log1p(-weight), np.log(weight) + super().logp(y, eta, shape, 0))

    def cdf(self, y, eta, shape, weight):
        return (y >= 0) * (1 - weight + weight * super().cdf(y, eta, shape, weight))

    def draw(self, eta, shape, weight, rng):
        return super().draw(eta, shape, weight, rng) * (rng.random(len(eta)) < weight)


class Mixture(Wrapper):
    weight = 0.35

    def observe(self, eta, shape, weight, **options):
        parts = [self.dist(eta, shape), self.dist(eta + SHIFT, shape)]
        return pm.Mixture("y", pt.stack([1 - weight, weight]), parts, **options)

    def logp(self, y, eta, shape, weight):
        first, second = (Plain.logp(self, y, eta + k, shape, None) for k in (0, SHIFT))
        return np.logaddexp(np.log1p(-weight) + first, np.log(weight) + second)

    def cdf(self, y, eta, shape, weight):
        first, second = (Plain.cdf(self, y, eta + k, shape, None) for k in (0, SHIFT))
        return (1 - weight) * first + weight * second

    def draw(self, eta, shape, weight, rng):
        return super().draw(eta + SHIFT * (rng.random(len(eta)) < weight), shape, weight, rng)


class Classes(Mixture):
    """The same mixture, with a discrete latent for each row."""

    def observe(self, eta, shape, weight, **options):
        label = pm.Bernoulli("label", weight, shape=len(options["observed"]))
        return Plain.observe(self, eta + SHIFT * label, shape, None, **options)


class CustomDist(Wrapper):
    keywords = {}

    def observe(self, eta, shape, weight, **options):
        def dist(eta, shape, size):
            return self.dist(eta, shape, size=size)

        shape = 1.0 if shape is None else shape
        return pm.CustomDist("y", eta, shape, dist=dist, **self.keywords, **options)


class CustomNamed(CustomDist):
    keywords = {"class_name": "Mine"}


class CustomLogp(Wrapper):
    """Its type is PyMC's default, a float, also for a count."""

    def terms(self, value, eta, shape):
        return pm.logp(self.dist(eta, shape, size=value.shape), value)

    def observe(self, eta, shape, weight, **options):
        def random(eta, shape, rng, size):
            return self.family.frozen(eta, shape).rvs(size, random_state=rng)

        shape = 1.0 if shape is None else shape
        return pm.CustomDist("y", eta, shape, logp=self.terms, random=random, **options)


class CustomSum(CustomLogp):
    def terms(self, value, eta, shape):
        return super().terms(value, eta, shape).sum()


WRAPPERS = [
    *[Plain] * 2,
    *(Censored, Truncated, Hurdle, Mixture, Classes),
    *(CustomDist, CustomNamed, CustomLogp, CustomSum),
]
