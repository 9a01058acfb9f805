"""Coverage and width of 90% predictions, beside the plug-in and Bayes.

Name designs to run only those. A number sets how many data sets there are.
"""

import multiprocessing
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, stats
from scipy.special import expit
from timing import CORES, be_quiet, show

import pymc_im as pim
from pymc_im.bayes.nuts import Nuts, NutsSettings

DATASETS, TAILS = 1000, np.array([0.05, 0.95])
# A quarter of the default keeps the whole study to about an hour.
REPLICATES = 500


def ends(prediction, row=0):
    return np.array([prediction[end].to_numpy()[row] for end in ("lower", "upper")])


class Gamma:
    """Each design draws data with the truths, and gives each method's intervals for those."""

    targets = ("A new gamma observation, n = 8",)

    def model(self):
        shape, rate = pm.HalfNormal("shape", 10), pm.HalfNormal("rate", 10)
        pm.Gamma("y", shape, rate, observed=pm.Data("values", np.ones(8)))

    def draw(self, rng):
        return rng.gamma(2, size=8), [rng.gamma(2)]

    def im(self, idata):
        return [ends(pim.predict(idata, "y", progressbar=False, cores=1))]

    def plug_in(self, mle, y):
        return [stats.gamma.ppf(TAILS, mle["shape"], scale=1 / mle["rate"])]

    def bayes(self, draws, rng):
        return [np.quantile(rng.gamma(draws["shape"], 1 / draws["rate"]), TAILS)]


class Poisson:
    targets = ("A new count at x = 1.5, n = 15 on [-1, 1]",)
    x = np.linspace(-1, 1, 15)

    def model(self):
        line = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", self.x)
        pm.Poisson("y", pt.exp(line), observed=pm.Data("values", np.ones(15, int)))

    def draw(self, rng):
        return rng.poisson(np.exp(1.5 + self.x)), [rng.poisson(np.exp(3))]

    def im(self, idata):
        return [ends(pim.predict(idata, "y", progressbar=False, data={"x": [1.5]}, cores=1))]

    def plug_in(self, mle, y):
        return [stats.poisson.ppf(TAILS, np.exp(mle["a"] + 1.5 * mle["b"]))]

    def bayes(self, draws, rng):
        counts = rng.poisson(np.exp(draws["a"] + 1.5 * draws["b"]))
        return [np.quantile(counts, TAILS, method="inverted_cdf")]


class Logistic:
    """The plug-in is Working and Hotelling's band. The posterior's holds 90% of its curves."""

    targets = ("A band for a logistic curve, n = 30",)
    x, grid = np.linspace(-2, 2, 30), np.linspace(-2, 2, 41)

    def model(self):
        line = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", self.x)
        p = pm.Deterministic("p", pm.math.sigmoid(line))
        pm.Bernoulli("y", p, observed=pm.Data("values", np.ones(30, int)))

    def draw(self, rng):
        return rng.binomial(1, expit(0.3 + 1.2 * self.x)), [expit(0.3 + 1.2 * self.grid)]

    def im(self, idata):
        band = pim.predict(
            idata, "p", progressbar=False, data={"x": self.grid}, simultaneous=True, cores=1
        )
        return [ends(band, slice(None))]

    def plug_in(self, mle, y):
        design, rows = (np.c_[np.ones(len(x)), x] for x in (self.x, self.grid))
        p = expit(design @ [mle["a"], mle["b"]])
        covariance = np.linalg.pinv(design.T * p * (1 - p) @ design)
        reach = np.sqrt(stats.chi2.ppf(0.9, 2) * np.sum(rows @ covariance * rows, axis=1))
        return [expit(rows @ [mle["a"], mle["b"]] + np.outer([-1, 1], reach))]

    def bayes(self, draws, rng):
        lines = draws["a"][:, None] + draws["b"][:, None] * self.grid
        mean, sd = lines.mean(axis=0), lines.std(axis=0)
        factor = np.quantile(np.abs((lines - mean) / sd).max(axis=1), 0.9)
        return [expit(mean + np.outer([-factor, factor], sd))]


class Schools:
    targets = "The first of eight schools, τ = 10", "A new school"
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model(self):
        effects = pm.Normal("mu", 0, 20) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        theta = pm.Deterministic("theta", effects)
        pm.Normal("y", theta, self.errors, observed=pm.Data("values", np.ones(8)))

    def draw(self, rng):
        theta = rng.normal(8, 10, 9)
        return rng.normal(theta[:8], self.errors), theta[[0, 8]]

    def im(self, idata):
        new = pim.predict(idata, "theta", progressbar=False, new=["z"], cores=1)
        return [pim.interval(idata, "theta[0]"), ends(new)]

    def plug_in(self, mle, y):
        mu, tau, z = mle["mu"], mle["tau"], stats.norm.ppf(TAILS)
        weight = tau**2 / (tau**2 + self.errors[0] ** 2)
        return [mu + weight * (y[0] - mu) + z * np.sqrt(weight) * self.errors[0], mu + z * tau]

    def bayes(self, draws, rng):
        effects = draws["z"][:, 0], rng.normal(size=len(draws["mu"]))
        return [np.quantile(draws["mu"] + draws["tau"] * z, TAILS) for z in effects]


class Clusters:
    targets = ("The risk in one of 6 groups of 20 trials, sd 1",)

    def model(self):
        line = pm.Normal("a", 0, 10) + pm.HalfNormal("sd", 2) * pm.Normal("z", shape=6)
        p = pm.Deterministic("p", pm.math.sigmoid(line))
        pm.Binomial("y", 20, p, observed=pm.Data("values", np.ones(6, int)))

    def draw(self, rng):
        p = expit(rng.normal(-0.5, 1, 6))
        return rng.binomial(20, p), p[:1]

    def im(self, idata):
        return [pim.interval(idata, "p[0]")]

    def plug_in(self, mle, y):
        a, sd = mle["a"], mle["sd"]
        z = optimize.brentq(lambda z: sd * (y[0] - 20 * expit(a + sd * z)) - z, -50, 50)
        p = expit(a + sd * z)
        return [expit(a + sd * (z + stats.norm.ppf(TAILS) / np.sqrt(1 + 20 * sd**2 * p * (1 - p))))]

    def bayes(self, draws, rng):
        return [np.quantile(expit(draws["a"] + draws["sd"] * draws["z"][:, 0]), TAILS)]


DESIGNS = {design.__name__: design for design in (Gamma, Poisson, Logistic, Schools, Clusters)}
SHARED = {}


def one(number):
    """Return, by method and target, whether it covered and its width; and whether we warned."""
    design, model, nuts = SHARED["design"], SHARED["model"], SHARED["nuts"]
    rng = np.random.default_rng([14, number])
    y, truths = design.draw(rng)
    with model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pim.IMWarning)
        pm.set_data({"values": y})
        options = {"chains": 1, "var_names": [], "cores": 1, "progressbar": False}
        idata = pim.fit_im(1, replicates=REPLICATES, random_seed=number, **options)
        caught.clear()
        ours = design.im(idata)
    mle = {name: float(value) for name, value in idata["mle"].items()}
    found = ours, design.plug_in(mle, y), design.bayes(nuts.sample([y], rng)[0], rng)
    table = [
        [
            [np.all((lower <= truth) & (truth <= upper)), np.mean(np.subtract(upper, lower))]
            for (lower, upper), truth in zip(intervals, truths, strict=True)
        ]
        for intervals in found
    ]
    return table, any(warning.category is pim.IMWarning for warning in caught)


def run(name, datasets):
    design = DESIGNS[name]()
    with pm.Model() as model:
        design.model()
    shapes = {rv.name: tuple(rv.type.shape) for rv in model.free_RVs}
    settings = NutsSettings.checked({"target_accept": 0.9}, has_discrete=False)
    nuts = Nuts(model, {model["y"]: model["values"].get_value()}, shapes, settings)
    nuts.compile()
    SHARED.update(design=design, model=model, nuts=nuts)
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        tables, warned = zip(*pool.map(one, range(datasets), chunksize=5), strict=True)
    covered, widths = np.mean(tables, axis=0)[..., 0].T, np.median(tables, axis=0)[..., 1].T
    rows = [
        [target, *(f"{100 * c:.1f}% ({w:.3g})" for c, w in zip(*row, strict=True)), sum(warned)]
        for target, *row in zip(design.targets, covered, widths, strict=True)
    ]
    show(f"{name}: coverage (median width)", ["Target", "IM", "Plug-in", "Bayes", "Warned"], rows)


if __name__ == "__main__":
    be_quiet()
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or DESIGNS:
        run(name, counts[0] if counts else DATASETS)
