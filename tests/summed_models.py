"""Models with discrete latents, each beside a twin in which they are summed out by hand."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def mixture(by_hand=False, rows=60):
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(rows) < 0.4, -2, 2.5))
    with pm.Model() as model:
        w, sd = pm.Dirichlet("w", np.ones(2)), pm.HalfNormal("sd")
        mu = pm.Normal(
            "mu", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )
        if by_hand:
            pm.NormalMixture("y", w, mu, sd, observed=y)
        else:
            pm.Normal("y", mu[pm.Categorical("label", w, shape=rows)], sd, observed=y)
    return model


def detections(sites=30, visits=4):
    rng = np.random.default_rng(1)
    return rng.binomial(1, 0.45 * (rng.random((sites, 1)) < 0.6), (sites, visits))


def occupancy(by_hand=False, sites=30, visits=4):
    y = detections(sites, visits)
    with pm.Model() as model:
        psi, p = pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1)
        if by_hand:
            pm.ZeroInflatedBinomial("y", psi, visits, p, observed=y.sum(axis=1))
        else:
            z = pm.Bernoulli("z", psi, shape=sites)
            pm.Deterministic("occupied", z.sum())
            pm.Bernoulli("y", z[:, None] * p, observed=y)
    return model


def outliers(by_hand=False, rows=50):
    rng, x = np.random.default_rng(2), np.linspace(-1, 1, rows)
    y = 1 + 2 * x + rng.normal(0, 0.5, rows) * np.where(rng.random(rows) < 0.15, 8, 1)
    with pm.Model() as model:
        line, sd = pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("sd")
        if by_hand:
            parts = [pm.Normal.dist(line, sd), pm.Normal.dist(line, 8 * sd)]
            pm.Mixture("y", [0.85, 0.15], parts, observed=y)
        else:
            flag = pm.Bernoulli("flag", 0.15, shape=rows)
            pm.Normal("y", line, pm.math.switch(flag, 8 * sd, sd), observed=y)
    return model


def site_counts(sites=25, visits=3):
    rng = np.random.default_rng(3)
    return rng.binomial(rng.poisson(3, (sites, 1)), 0.6, (sites, visits))


def abundance(by_hand=False, y=None):
    y, sizes = site_counts() if y is None else y, np.arange(40)

    def logp(value, rate, p):
        given = pm.logp(pm.Binomial.dist(sizes[:, None, None], p.ravel()[0]), value).sum(axis=-1)
        prior = pm.logp(pm.Poisson.dist(rate.ravel()[0]), sizes)
        return pt.logsumexp(given + prior[:, None], axis=0)

    def random(rate, p, rng, size):
        return rng.binomial(rng.poisson(rate, (len(y), 1)), p, y.shape)

    with pm.Model() as model:
        rate, p = pm.HalfNormal("rate", 5), pm.Beta("p", 1, 1)
        if by_hand:
            pm.CustomDist("y", rate, p, logp=logp, random=random, dtype="int64", observed=y)
        else:
            pm.Binomial("y", pm.Poisson("n", rate, shape=len(y))[:, None], p, observed=y)
    return model


def regimes(steps=80):
    rng = np.random.default_rng(4)
    return rng.normal(3.0 * (np.cumsum(rng.random(steps) < 0.2) % 2))


def hidden_markov(steps=80, chain=None):
    """`chain` takes the transition matrix, and returns the states."""

    def step(state, matrix):
        following = pm.Categorical.dist(matrix[state])
        return following, pm.pytensorf.collect_default_updates([following])

    def later(first, matrix, size):
        return pytensor.scan(step, outputs_info=[first], non_sequences=[matrix], n_steps=steps - 1)[
            0
        ]

    def by_scan(matrix):
        first = pm.Categorical("first", [0.5, 0.5])
        return pt.concatenate([first[None], pm.CustomDist("later", first, matrix, dist=later)])

    with pm.Model() as model:
        matrix = pm.Dirichlet("matrix", np.ones((2, 2)))
        mu = pm.Normal("mu", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 2])
        pm.Normal("y", mu[(chain or by_scan)(matrix)], pm.HalfNormal("sd"), observed=regimes(steps))
    return model


TWINS = {f.__name__: f for f in (mixture, occupancy, outliers, abundance)}
