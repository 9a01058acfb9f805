"""Kinds of outcome, each written three times: as a sampler, a log-density, and in PyMC.

The first two are plain NumPy. Arguments have the rows on their last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import betaln, expit, gammaln, log_expit, log_ndtr, ndtr, xlogy

FOLLOW_UP = 6.0


@dataclass(frozen=True)
class Replicates:
    """`mirror` maps the data and the arguments to those of the same model, reflected.

    `labelled` observes it given a discrete latent, which `observe` has summed out. `moments` are
    the mean and the variance, where the only argument is the canonical parameter.
    """

    draw: Callable
    logp: Callable
    observe: Callable
    mirror: Callable | None = None
    labelled: Callable | None = None
    moments: Callable | None = None


def present(psi, y):
    return pm.Bernoulli("present", psi, shape=len(y))


def reflected(y, location, *rest):
    return -y, -location, *rest


def normal_logp(y, m, s):
    return -0.5 * ((y - m) / s) ** 2 - np.log(s) - 0.5 * np.log(2 * np.pi)


def poisson_logp(y, m):
    return xlogy(y, m) - m - gammaln(y + 1)


def choose(n, y):
    return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)


def binomial_logp(y, n, log_p, log_q):
    return choose(n, y) + np.where(y > 0, y * log_p, 0) + np.where(y < n, (n - y) * log_q, 0)


def negative_binomial_logp(y, m, a):
    # Beyond this size the gamma functions cancel to noise, and the law is Poisson.
    a = np.minimum(a, 1e7)
    return (
        gammaln(y + a) - gammaln(a) - gammaln(y + 1) - a * np.log1p(m / a) + xlogy(y, m / (a + m))
    )


def student_logp(y, m, s, nu):
    nu = np.minimum(nu, 1e7)
    return (
        -betaln(nu / 2, 0.5)
        - np.log(s * np.sqrt(nu))
        - (nu + 1) / 2 * np.log1p(((y - m) / s) ** 2 / nu)
    )


def beta_binomial_logp(y, n, e, k):
    a, b = np.minimum(k, 1e7) * expit(e), np.minimum(k, 1e7) * expit(-e)
    return choose(n, y) + betaln(y + a, n - y + b) - betaln(a, b)


def inflated(y, psi, logp):
    return np.logaddexp(np.log(psi) + logp, np.where(y == 0, np.log1p(-psi), -np.inf))


NORMAL = Replicates(
    lambda r, m, s: r.normal(m, s),
    normal_logp,
    lambda y, m, s: pm.Normal("y", m, s, observed=y),
    reflected,
)
STUDENT = Replicates(
    lambda r, m, s, nu: m + s * r.standard_t(nu, m.shape),
    student_logp,
    lambda y, m, s, nu: pm.StudentT("y", nu=nu, mu=m, sigma=s, observed=y),
    reflected,
)
LAPLACE = Replicates(
    lambda r, m, s: r.laplace(m, s),
    lambda y, m, s: -np.abs(y - m) / s - np.log(2 * s),
    lambda y, m, s: pm.Laplace("y", m, s, observed=y),
    reflected,
)
SKEW_NORMAL = Replicates(
    lambda r, m, s, a: stats.skewnorm.rvs(a, m, s, random_state=r),
    lambda y, m, s, a: np.log(2) + normal_logp(y, m, s) + log_ndtr(a * (y - m) / s),
    lambda y, m, s, a: pm.SkewNormal("y", mu=m, sigma=s, alpha=a, observed=y),
    lambda y, m, s, a: (-y, -m, s, -a),
)
LOGNORMAL = Replicates(
    lambda r, m, s: r.lognormal(m, s),
    lambda y, m, s: normal_logp(np.log(y), m, s) - np.log(y),
    lambda y, m, s: pm.LogNormal("y", m, s, observed=y),
)
GAMMA = Replicates(
    lambda r, m, a: r.gamma(a, m / a),
    lambda y, m, a: a * np.log(a * y / m) - a * y / m - np.log(y) - gammaln(a),
    lambda y, m, a: pm.Gamma("y", a, a / m, observed=y),
)
BETA = Replicates(
    lambda r, e, k: np.clip(r.beta(k * expit(e), k * expit(-e)), 1e-9, 1 - 1e-9),
    lambda y, e, k: (
        (k * expit(e) - 1) * np.log(y)
        + (k * expit(-e) - 1) * np.log1p(-y)
        - betaln(k * expit(e), k * expit(-e))
    ),
    lambda y, e, k: pm.Beta("y", mu=pt.sigmoid(e), nu=k, observed=y),
    lambda y, e, k: (1 - y, -e, k),
)
POISSON = Replicates(
    lambda r, m: r.poisson(m), poisson_logp, lambda y, m: pm.Poisson("y", m, observed=y)
)
LOG_POISSON = Replicates(
    lambda r, e: r.poisson(np.exp(e)),
    lambda y, e: y * e - np.exp(e) - gammaln(y + 1),
    lambda y, e: pm.Poisson("y", pt.exp(e), observed=y),
    moments=lambda e: (np.exp(e), np.exp(e)),
)
NEGATIVE_BINOMIAL = Replicates(
    lambda r, m, a: r.negative_binomial(a, a / (a + m)),
    negative_binomial_logp,
    lambda y, m, a: pm.NegativeBinomial("y", mu=m, alpha=a, observed=y),
)
INFLATED_POISSON = Replicates(
    lambda r, psi, m: r.poisson(m) * (r.random(m.shape) < psi),
    lambda y, psi, m: inflated(y, psi, poisson_logp(y, m)),
    lambda y, psi, m: pm.ZeroInflatedPoisson("y", psi, m, observed=y),
    labelled=lambda y, psi, m: pm.Poisson("y", present(psi, y) * m, observed=y),
)
INFLATED_NEGATIVE_BINOMIAL = Replicates(
    lambda r, psi, m, a: r.negative_binomial(a, a / (a + m)) * (r.random(m.shape) < psi),
    lambda y, psi, m, a: inflated(y, psi, negative_binomial_logp(y, m, a)),
    lambda y, psi, m, a: pm.ZeroInflatedNegativeBinomial("y", psi, mu=m, alpha=a, observed=y),
)
HURDLE_POISSON = Replicates(
    lambda r, psi, m: (
        stats.poisson.ppf(r.uniform(np.exp(-m), 1), m) * (r.random(m.shape) < psi)
    ).astype(int),
    lambda y, psi, m: np.where(
        y == 0, np.log1p(-psi), np.log(psi) + poisson_logp(y, m) - np.log(-np.expm1(-m))
    ),
    lambda y, psi, m: pm.HurdlePoisson("y", psi, m, observed=y),
)
TOBIT = Replicates(
    lambda r, m, s: np.maximum(r.normal(m, s), 0),
    lambda y, m, s: np.where(y == 0, log_ndtr(-m / s), normal_logp(y, m, s)),
    lambda y, m, s: pm.Censored("y", pm.Normal.dist(m, s), lower=0, upper=None, observed=y),
)
TRUNCATED_NORMAL = Replicates(
    lambda r, m, s: stats.truncnorm.rvs(-m / s, np.inf, m, s, random_state=r),
    # Beyond this depth in the tail the two terms cancel to noise.
    lambda y, m, s: np.where(m / s > -1e4, normal_logp(y, m, s) - log_ndtr(m / s), -np.inf),
    lambda y, m, s: pm.TruncatedNormal("y", m, s, lower=0, observed=y),
)


def binomial(n):
    return Replicates(
        lambda r, p: r.binomial(n, p),
        lambda y, p: binomial_logp(y, n, np.log(p), np.log1p(-p)),
        lambda y, p: pm.Binomial("y", n, p, observed=y),
    )


def logit(n):
    return Replicates(
        lambda r, e: r.binomial(n, expit(e)),
        lambda y, e: binomial_logp(y, n, log_expit(e), log_expit(-e)),
        lambda y, e: (
            pm.Binomial("y", n, logit_p=e, observed=y)
            if n > 1
            else pm.Bernoulli("y", logit_p=e, observed=y)
        ),
        lambda y, e: (n - y, -e),
        moments=lambda e: (n * expit(e), n * expit(e) * expit(-e)),
    )


def probit(n):
    return Replicates(
        lambda r, e: r.binomial(n, ndtr(e)),
        lambda y, e: binomial_logp(y, n, log_ndtr(e), log_ndtr(-e)),
        lambda y, e: pm.Binomial("y", n, pm.math.invprobit(e), observed=y),
        lambda y, e: (n - y, -e),
    )


def cloglog(n):
    return Replicates(
        lambda r, e: r.binomial(n, -np.expm1(-np.exp(e))),
        lambda y, e: binomial_logp(y, n, np.log(-np.expm1(-np.exp(e))), -np.exp(e)),
        lambda y, e: pm.Binomial("y", n, 1 - pt.exp(-pt.exp(e)), observed=y),
    )


def beta_binomial(n):
    return Replicates(
        lambda r, e, k: r.binomial(n, r.beta(k * expit(e), k * expit(-e))),
        lambda y, e, k: beta_binomial_logp(y, n, e, k),
        lambda y, e, k: pm.BetaBinomial(
            "y", n=n, alpha=k * pt.sigmoid(e), beta=k * pt.sigmoid(-e), observed=y
        ),
        lambda y, e, k: (n - y, -e, k),
    )


def occupancy(visits):
    return Replicates(
        lambda r, psi, p: r.binomial(visits, p) * (r.random(p.shape) < psi),
        lambda y, psi, p: inflated(y, psi, binomial_logp(y, visits, np.log(p), np.log1p(-p))),
        lambda y, psi, p: pm.ZeroInflatedBinomial("y", psi, visits, p, observed=y),
        labelled=lambda y, psi, p: pm.Binomial("y", visits, present(psi, y) * p, observed=y),
    )


def ordinal(cdf, distribution):
    """The arguments are the predictor and then each cutpoint."""

    def logp(y, e, *cuts):
        edges = np.stack(np.broadcast_arrays(-np.inf, *(c - e for c in cuts), np.inf))
        low, high = (np.choose(y + k, edges) for k in (0, 1))
        chance = np.where(low > 0, cdf(-low) - cdf(-high), cdf(high) - cdf(low))
        return np.where((np.diff(edges, axis=0) >= 0).all(axis=0), np.log(chance), -np.inf)

    return Replicates(
        lambda r, e, *cuts: np.sum(
            r.random(e.shape) > np.array([cdf(c - e) for c in cuts]), axis=0
        ),
        logp,
        lambda y, e, *cuts: distribution("y", e, pt.stack(cuts), observed=y, compute_p=False),
        lambda y, e, *cuts: (len(cuts) - y, -e, *(-c for c in cuts[::-1])),
    )


def censored(draw, logp, log_survival, distribution):
    return Replicates(
        lambda r, *a: np.minimum(draw(r, *a), FOLLOW_UP),
        lambda y, *a: np.where(y == FOLLOW_UP, log_survival(y, *a), logp(y, *a)),
        lambda y, *a: pm.Censored("y", distribution(*a), lower=None, upper=FOLLOW_UP, observed=y),
    )


def weibull_logp(y, b, k):
    return np.log(k / b) + (k - 1) * np.log(y / b) - (y / b) ** k


CENSORED_WEIBULL = censored(
    lambda r, b, k: b * r.weibull(k),
    weibull_logp,
    lambda y, b, k: -((y / b) ** k),
    lambda b, k: pm.Weibull.dist(k, b),
)
CENSORED_EXPONENTIAL = censored(
    lambda r, b: r.exponential(b),
    lambda y, b: -np.log(b) - y / b,
    lambda y, b: -y / b,
    lambda b: pm.Exponential.dist(1 / b),
)
CENSORED_LOGNORMAL = censored(
    LOGNORMAL.draw, LOGNORMAL.logp, lambda y, m, s: log_ndtr((m - np.log(y)) / s), pm.LogNormal.dist
)


def custom(quantile, logp):
    """A distribution that PyMC lacks. `logp` takes NumPy or PyTensor as its first argument."""

    def random(*arguments, rng=None, size=None):
        return quantile(rng.random(size), *arguments)

    return Replicates(
        lambda r, *a: quantile(r.random(a[0].shape), *a),
        lambda y, *a: logp(np, y, *a),
        lambda y, *a: pm.CustomDist(
            "y", *a, logp=lambda v, *b: logp(pt, v, *b), random=random, observed=y
        ),
    )


def gev_logp(xp, y, m, s, k):
    base = 1 + k * (y - m) / s
    return xp.where(base > 0, -xp.log(s) - (1 + 1 / k) * xp.log(base) - base ** (-1 / k), -np.inf)


def pareto_logp(xp, y, s, k):
    return xp.where(1 + k * y / s > 0, -xp.log(s) - (1 + 1 / k) * xp.log1p(k * y / s), -np.inf)


def shifted_weibull_logp(xp, y, t, b, k):
    return xp.where(
        y > t, xp.log(k / b) + (k - 1) * xp.log((y - t) / b) - ((y - t) / b) ** k, -np.inf
    )


def shifted_lognormal_logp(xp, y, t, m, s):
    log = xp.log(y - t)
    return xp.where(
        y > t, -0.5 * ((log - m) / s) ** 2 - xp.log(s) - log - 0.5 * np.log(2 * np.pi), -np.inf
    )


GUMBEL = Replicates(
    lambda r, m, s: r.gumbel(m, s),
    lambda y, m, s: -(y - m) / s - np.exp(-(y - m) / s) - np.log(s),
    lambda y, m, s: pm.Gumbel("y", m, s, observed=y),
)
GEV = custom(lambda u, m, s, k: m + s * ((-np.log(u)) ** -k - 1) / k, gev_logp)
PARETO = custom(lambda u, s, k: s * (u**-k - 1) / k, pareto_logp)
SHIFTED_WEIBULL = custom(lambda u, t, b, k: t + b * (-np.log(u)) ** (1 / k), shifted_weibull_logp)
SHIFTED_LOGNORMAL = custom(
    lambda u, t, m, s: t + np.exp(m + s * stats.norm.ppf(u)), shifted_lognormal_logp
)
