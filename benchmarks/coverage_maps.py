"""The coverage of 90% intervals at every truth of some small designs. Name any to run only those.

Each possible data set is fitted once, so coverage is a weighted sum. For normal data, a shift and
a change of units leave one number that matters. Data sets on a grid of it are fitted, and the ends
are interpolated for many simulated ones.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, logit
from timing import CORES, be_quiet, fit, show

import pymc_im as pim

TAILS = "likelihood", "equal", "upper", "lower"
DRAWS = 200_000  # at each truth of a normal design, for an error of 0.07 points
RATIOS = np.geomspace(0.01, 100, 25)  # the grid of the one number
SPREADS = np.r_[0.01, np.geomspace(0.1, 30, 16)]  # the truths of a normal design


def grid(*axes):
    return np.array(list(product(*axes)))


@dataclass(frozen=True)
class Counts:
    """`build` makes a model with the Deterministic "f", whose true value is `feature(truths)`."""

    build: Callable
    datasets: np.ndarray
    truths: np.ndarray
    chances: Callable
    feature: Callable

    def measured(self, ends):
        """Return the coverage at each truth, and the mean of the widths that are finite."""
        weights = self.chances(self.datasets, self.truths[:, None]).prod(axis=2)
        values = self.feature(self.truths.T)[:, None]
        covered, widths = (ends[:, 0] <= values) & (values <= ends[:, 1]), np.ptp(ends, axis=1)
        finite = np.isfinite(widths)
        width = (
            np.average(widths[finite], weights=weights.sum(axis=0)[finite]) if any(finite) else 0
        )
        # A data set that was not fitted counts as a miss.
        return np.sum(weights * covered, axis=1), width


@dataclass(frozen=True)
class Normal:
    """`draw` gives, for a true spread, the grid's number, the shifts, the units and the truth."""

    build: Callable
    draw: Callable
    datasets: np.ndarray

    def measured(self, ends):
        shares, widths, rng = [], [], np.random.default_rng(0)
        for spread in SPREADS:
            ratios, shifts, units, truth = self.draw(spread, rng)
            lower, upper = (
                shifts + units * np.interp(np.log(ratios), np.log(self.datasets), own)
                for own in ends.T.clip(-1e100, 1e100)
            )
            shares.append(np.mean((lower <= truth) & (truth <= upper)))
            widths.append(np.mean((upper - lower) / units))
        return np.array(shares), np.mean(widths) if max(widths) < 1e50 else 0


def binomials(trials, feature, true_feature):
    def build(y):
        p = pm.Beta("p", 1, 1, shape=len(trials))
        pm.Deterministic("f", feature(p))
        pm.Binomial("y", trials, p, observed=y)

    truths = grid(*[np.linspace(0.01, 0.99, 981 if len(trials) == 1 else 99)] * len(trials))
    datasets = grid(*(range(n + 1) for n in trials))
    return Counts(build, datasets, truths, lambda y, p: stats.binom.pmf(y, trials, p), true_feature)


def on_and_off(feature):
    """A count of signal and background, and one of the background alone."""

    def build(y):
        rates = pm.HalfFlat("rates", shape=2)
        pm.Deterministic("f", feature(rates))
        pm.Poisson("y", pt.stack([rates.sum(), rates[1]]), observed=y)

    def chances(y, rates):
        return stats.poisson.pmf(y, np.stack([rates.sum(axis=2), rates[..., 1]], axis=2))

    truths = grid(np.linspace(0.01, 2, 40), np.linspace(0.05, 1.5, 20))
    return Counts(build, grid(range(13), range(8)), truths, chances, feature)


def one_rate():
    def build(y):
        pm.Poisson("y", pm.Deterministic("f", 1 * pm.HalfFlat("rate")), observed=y)

    truths = grid(np.linspace(0.02, 10, 500))
    return Counts(build, grid(range(25)), truths, stats.poisson.pmf, lambda rates: rates[0])


def three_doses():
    doses = np.array([-1.0, 0, 1])

    def build(y):
        slope = pm.Deterministic("f", 1 * pm.Flat("b"))
        pm.Binomial("y", 3, logit_p=pm.Flat("a") + slope * doses, observed=y)

    def chances(y, truths):
        return stats.binom.pmf(y, 3, expit(truths[..., :1] + truths[..., 1:] * doses))

    truths = grid(np.linspace(-2, 2, 41), np.linspace(-3, 3, 121))
    return Counts(build, grid(*[range(4)] * 3), truths, chances, lambda truths: truths[1])


def standardised(size):
    values = stats.norm.ppf((np.arange(size) + 0.5) / size)
    return values / values.std(ddof=1)


def sample_sd(freedom, rng):
    return np.sqrt(rng.chisquare(freedom, DRAWS) / freedom)


def two_means(sizes):
    group = np.repeat([0, 1], sizes)

    def build(ratio):
        y = np.r_[ratio * standardised(sizes[0]), standardised(sizes[1])] / np.hypot(ratio, 1)
        mean, sd = pm.Flat("mean", shape=2), pm.HalfFlat("sd", shape=2)
        pm.Deterministic("f", mean[0] - mean[1])
        pm.Normal("y", mean[group], sd[group], observed=y)

    def draw(spread, rng):
        first, second = spread * sample_sd(sizes[0] - 1, rng), sample_sd(sizes[1] - 1, rng)
        shifts = rng.normal(0, np.sqrt(spread**2 / sizes[0] + 1 / sizes[1]), DRAWS)
        return first / second, shifts, np.hypot(first, second), 0

    return Normal(build, draw, RATIOS)


def one_way(groups, size, name):
    group = np.repeat(np.arange(groups), size)

    def build(ratio):
        y = np.add.outer(ratio * standardised(groups), standardised(size)).ravel()
        unknown = {"mean": pm.Flat("mean"), "sd": pm.HalfFlat("sd")}
        effects = unknown["mean"] + unknown["sd"] * pm.Normal("z", shape=groups)
        pm.Deterministic("f", 1 * unknown[name])
        pm.Normal("y", effects[group], pm.HalfFlat("sigma"), observed=y / np.hypot(ratio, 1))

    def draw(spread, rng):
        total = np.sqrt(spread**2 + 1 / size)
        between, within = total * sample_sd(groups - 1, rng), sample_sd(groups * (size - 1), rng)
        shifts = rng.normal(0, total / np.sqrt(groups), DRAWS) * (name == "mean")
        return between / within, shifts, np.hypot(between, within), spread * (name == "sd")

    # The lower end leaves zero about where the F test refutes it, and that corner needs fine steps.
    corner = np.sqrt(stats.f.isf(0.1, groups - 1, groups * (size - 1)) / size)
    fine = corner * np.geomspace(0.8, 1.25, 24 * (name == "sd"))
    return Normal(build, draw, np.union1d(RATIOS, fine))


DESIGNS = {
    "one binomial": binomials([15], lambda p: p[0], lambda p: p[0]),
    "one rate": one_rate(),
    "risk difference": binomials([9, 5], lambda p: p[0] - p[1], lambda p: p[0] - p[1]),
    "risk ratio": binomials([6, 8], lambda p: p[0] / p[1], lambda p: p[0] / p[1]),
    "log odds ratio": binomials(
        [7, 7],
        lambda p: pm.math.logit(p[0]) - pm.math.logit(p[1]),
        lambda p: -np.diff(logit(p), axis=0)[0],
    ),
    "signal": on_and_off(lambda rates: 1 * rates[0]),
    "dose slope": three_doses(),
    "two means, 2 and 10": two_means((2, 10)),
    "two means, 3 and 4": two_means((3, 4)),
    "mean of 3 groups": one_way(3, 4, "mean"),
    "sd of 4 groups": one_way(4, 3, "sd"),
}


def ends_of(name, number):
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        DESIGNS[name].build(DESIGNS[name].datasets[number])
        try:
            idata = fit(model, number, cores=1, draws=1, var_names=["f"])
        except pim.ModelError:
            # A refusal claims nothing.
            return [(-np.inf, np.inf)] * len(TAILS)
        return [pim.interval(idata, "f", tails=tails) for tails in TAILS]


def run(names):
    rows = []
    with ProcessPoolExecutor(CORES) as pool:
        for name in names:
            count = len(DESIGNS[name].datasets)
            ends = np.array(list(pool.map(ends_of, [name] * count, range(count))))
            found = [DESIGNS[name].measured(ends[:, k]) for k in range(len(TAILS))]
            least = [f"{100 * shares.min():.1f}%" for shares, _ in found]
            rows.append([name, count, *least, *(width for _, width in found[:2])])
            print(*rows[-1], flush=True)
    header = ["design", "fits", *TAILS, "mean width", "with equal tails"]
    show("The least coverage of 90% intervals", header, rows)


if __name__ == "__main__":
    be_quiet()
    run(sys.argv[1:] or list(DESIGNS))
