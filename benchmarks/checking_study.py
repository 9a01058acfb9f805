"""How often `check_model` refutes right and wrong models, at 0.05, over 500 data sets each.

Name designs to run only those. A number sets how many data sets there are.
"""

import multiprocessing
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from timing import CORES, be_quiet, show

import pymc_im as pim

DATASETS, LEVEL, ROWS = 500, 0.05, 40
X, GROUP = np.linspace(-1, 1, ROWS), np.arange(ROWS) % 8
DESIGN, RATE, LIMIT = sm.add_constant(X), np.exp(1 + X / 2), 1.3


def line():
    return pm.Flat("a") + pm.Flat("b") * X


def values(kind):
    return pm.Data("values", np.ones(ROWS, kind))


def normal():
    pm.Normal("y", line(), pm.HalfFlat("sigma"), observed=values(float))


def poisson():
    pm.Poisson("y", pt.exp(line()), observed=values(int))


def logistic():
    pm.Bernoulli("y", logit_p=line(), observed=values(int))


def weibull():
    law = pm.Weibull.dist(pm.HalfFlat("shape"), pt.exp(line()))
    pm.Censored("y", law, lower=None, upper=LIMIT, observed=values(float))


def intercepts():
    effects = pm.Normal("u", 0, pm.HalfFlat("tau"), shape=8)
    pm.Normal("y", line() + effects[GROUP], pm.HalfFlat("sigma"), observed=values(float))


def shapiro_wilk(y):
    return stats.shapiro(sm.OLS(y, DESIGN).fit().resid).pvalue


def pearson(y):
    return stats.chi2.sf(sm.GLM(y, DESIGN, sm.families.Poisson()).fit().pearson_chi2, ROWS - 2)


def score_for_zeros(y):
    """Van den Broek's test."""
    zero = np.exp(-sm.GLM(y, DESIGN, sm.families.Poisson()).fit().mu)
    return stats.chi2.sf(np.sum((y == 0) / zero - 1) ** 2 / (np.sum(1 / zero - 1) - y.sum()), 1)


def t_for_the_square(y):
    return sm.OLS(y, np.c_[DESIGN, X**2]).fit().pvalues[-1]


# The model, how the data are drawn, the statistic meant for the fault, and the usual test of it.
DESIGNS = {
    "normal": (normal, lambda r: X + r.normal(size=ROWS)),
    "poisson": (poisson, lambda r: r.poisson(RATE)),
    "logistic": (logistic, lambda r: r.binomial(1, expit(1.5 * X))),
    "weibull": (weibull, lambda r: np.minimum(r.weibull(1.5, ROWS) * np.exp(X / 2), LIMIT)),
    "intercepts": (intercepts, lambda r: X + r.normal(size=8)[GROUP] + r.normal(size=ROWS)),
    "tails": (normal, lambda r: X + r.standard_t(3, ROWS), "shape", shapiro_wilk),
    "dispersion": (
        poisson,
        lambda r: r.poisson(RATE * r.gamma(4, 1 / 4, ROWS)),
        "dispersion",
        pearson,
    ),
    "zeros": (
        poisson,
        lambda r: r.poisson(RATE) * (r.random(ROWS) > 0.15),
        "zeros",
        score_for_zeros,
    ),
    "square": (normal, lambda r: X + 1.5 * X**2 + r.normal(size=ROWS), "trend", t_for_the_square),
}
SHARED = {}


def one(number):
    (_, draw, *fault), model = SHARED["design"], SHARED["model"]
    y, options = draw(np.random.default_rng([15, number])), {"cores": 1, "progressbar": False}
    with model, warnings.catch_warnings(action="ignore", category=pim.IMWarning):
        pm.set_data({"values": y})
        # A check takes only the estimate and the pilot from the fit.
        idata = pim.fit_im(1, chains=1, replicates=10, var_names=[], random_seed=number, **options)
        p_values = pim.check_model(idata, **options)["p_value"].to_series()
    return [p_values["overall"], *([p_values[fault[0]], fault[1](y)] if fault else [])]


def run(name, datasets):
    with pm.Model() as model:
        DESIGNS[name][0]()
    SHARED.update(design=DESIGNS[name], model=model)
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        shares = np.mean(np.array(pool.map(one, range(datasets), chunksize=5)) <= LEVEL, axis=0)
    header = ["Overall", "Its own statistic", "The usual test"][: len(shares)]
    show(f"{name}: refuted", header, [[f"{100 * share:.1f}%" for share in shares]])


if __name__ == "__main__":
    be_quiet()
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or DESIGNS:
        run(name, counts[0] if counts else DATASETS)
