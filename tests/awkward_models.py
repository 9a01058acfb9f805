"""Small models that each take an awkward route through a fit, and have a known right answer."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from local_data import table
from pytensor.scan.utils import until
from scipy import special, stats

import pymc_im as pim

INCREASING = pm.distributions.transforms.ordered


def ordinal_with_an_empty_top():
    """Four answers are offered and three are given, so the last cutpoint is infinite."""
    rng = np.random.default_rng(0)
    dose = rng.normal(size=40)
    answers = np.searchsorted([-1, 1], dose + rng.logistic(size=40))
    with pm.Model() as model:
        cutpoints = pm.Normal("c", np.linspace(-1, 1, 3), 2, transform=INCREASING)
        effect = pm.Normal("b")
        pm.OrderedLogistic("y", effect * dose, cutpoints, compute_p=False, observed=answers)
    return model


def unsaturated_enzyme():
    """The rates are still rising in a line, so the data bound only V / K."""
    substrate = np.r_[0.5, 1, 1.5, np.arange(2, 7)]
    rates = np.array([14, 22, 39, 46, 67, 93, 119, 135]) / 100
    with pm.Model() as model:
        top, half = pm.HalfNormal("V", 10), pm.HalfNormal("K", 10)
        pm.Normal("y", top * substrate / (half + substrate), pm.HalfNormal("s"), observed=rates)
    return model


def beets(latent=True):
    """A split plot whose whole-plot variance is estimated just above zero."""
    data = table("beets")
    block, sowing = (np.unique(data[c], return_inverse=True)[1] for c in ("block", "sowing"))
    design = np.column_stack([np.ones(len(data)), np.eye(3)[block, 1:], np.eye(5)[sowing, 1:]])
    is_late = data.harvest.to_numpy() == 2
    whole_plot = np.eye(6)[2 * block + is_late]
    with pm.Model() as model:
        fixed = design @ pm.Flat("b", shape=design.shape[1]) + pm.Flat("h") * (1.0 * is_late)
        between, within = pm.HalfFlat("t"), pm.HalfFlat("s")
        if latent:
            effects = between * pm.Normal("z", shape=6)[whole_plot.argmax(axis=1)]
            pm.Normal("y", fixed + effects, within, observed=data.sugar)
        else:
            covariance = between**2 * (whole_plot @ whole_plot.T) + within**2 * np.eye(len(data))
            pm.MvNormal("y", fixed, cov=covariance, observed=data.sugar)
    return model


def rising_risks():
    """The lowest of three ordered risks has no events."""
    with pm.Model() as model:
        risks = pm.Beta("p", 1, 1, shape=3, transform=INCREASING, initval=[0.2, 0.5, 0.8])
        pm.Binomial("y", n=20, p=risks, observed=[0, 6, 14])
    return model


def aliased_wave():
    """Fourteen noisy points leave several frequencies plausible."""
    rng = np.random.default_rng(4)
    times = np.sort(rng.uniform(0, 20, size=14))
    signal = np.sin(2 * times) + rng.normal(size=14)
    with pm.Model() as model:
        frequency = pm.Uniform("w", 0.2, 6)
        pm.Normal("y", pt.sin(frequency * times), 1, observed=signal)
    return model


def shrunken_mean():
    """One observation of zero under a unit ridge. The contour is Φ(-|t|) + Φ(-3|t|)."""
    with pm.Model() as model:
        mean = pm.Flat("t")
        pm.Normal("y", mean, 1, observed=0.0)
        pim.Penalty("ridge", mean, l2=1)
    return model


def shares_close_to_one():
    """Many simulated shares round to exactly one."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=30)
    shares = rng.beta(*(5 * special.expit(sign * (2 + x)) for sign in (1, -1)))
    with pm.Model() as model:
        intercept, slope = pm.Normal("a"), pm.Normal("b")
        precision = pm.HalfNormal("phi", 9)
        pm.Beta("y", mu=pm.math.invlogit(intercept + slope * x), nu=precision, observed=shares)
    return model


def endless_skew():
    """The likelihood rises with the skewness, towards that of a half-normal."""
    sample = stats.skewnorm(3, loc=10, scale=2).rvs(30, random_state=0)
    with pm.Model() as model:
        location, scale = pm.Normal("m", 10, 5), pm.HalfNormal("s", 3)
        pm.SkewNormal("y", alpha=pm.Normal("a", 0, 5), mu=location, sigma=scale, observed=sample)
    return model


def bounded_excesses():
    """A generalised Pareto, whose likelihood is unbounded for shapes below -1."""

    def log_density(excess, scale, shape):
        inside = 1 + shape * excess / scale
        return pt.where(inside > 0, -(1 + 1 / shape) * pt.log(inside) - pt.log(scale), -np.inf)

    def draw(scale, shape, rng=None, size=None):
        return scale / shape * (rng.random(size) ** -shape - 1)

    excesses = stats.genpareto(-0.3, scale=3).rvs(25, random_state=3)
    with pm.Model() as model:
        parameters = pm.HalfNormal("s", 5), pm.Normal("k", 0.1, 0.3)
        pm.CustomDist("y", *parameters, logp=log_density, random=draw, observed=excesses)
    return model


def trends_by_year(origin):
    """Random slopes. With an origin of zero, they are all but collinear with the intercepts."""
    rng = np.random.default_rng(3)
    site, elapsed = np.divmod(np.arange(48), 6)
    year = 2001.0 + elapsed
    y = 10 + 2 * rng.normal(size=8)[site] + (year - 2003) / 2 + rng.normal(size=48)
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        own = (pm.Normal("z", shape=(8, 2)) @ root.T)[site]
        intercept, slope = pm.Flat("a") + own[:, 0], pm.Flat("b") + own[:, 1]
        pm.Normal("y", intercept + slope * (year - origin), pm.HalfNormal("s"), observed=y)
    return model


def five_decays(hours_per_unit):
    """The amplitudes have standard normal priors, and are parameters in any unit of time."""
    day, curve = np.divmod(np.arange(40), 5)
    hours = 24.0 * (day + 1)
    noise = np.random.default_rng(0).normal(0, 0.5, size=40)
    y = np.array([3, 4, 5, 3.5, 4.5])[curve] * np.exp(-hours / 100) + noise
    with pm.Model() as model:
        amplitude, rate = pm.Normal("A", shape=5), pm.HalfNormal("k")
        mean = amplitude[curve] * pt.exp(-rate * hours / hours_per_unit)
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=y)
    return model


def summed_indicators(dtype):
    """Two Boolean offsets must add up to two, where NumPy's sum of them is one."""
    rng = np.random.default_rng(0)
    indicators = rng.random((2, 20)) < 0.6
    y = 1 + indicators.sum(axis=0) + rng.normal(size=20)
    with pm.Model() as model:
        mean = pm.Normal("a")
        for name, values in zip(("first", "second"), indicators, strict=True):
            mean = mean + pm.Data(name, values.astype(dtype))
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=y)
    return model


def means_bounded_by_the_data():
    """The prior's upper bound moves when `Y` is set anew."""
    with pm.Model() as model:
        outcome = pm.Data("Y", [[1.0, 3.0], [2.0, 4.0]])
        means = pm.Uniform("mu", 0, 2 * outcome.max(), transform=INCREASING, shape=2)
        pm.Normal("y", means, 1, observed=outcome)
    return model


def series_of_varying_length():
    """The terms of exp(rate), until one is under a thousandth. Each draw has its own number."""

    def next_term(previous, order, rate):
        term = previous * rate / order
        return (term, order + 1), until(term < 1e-3)

    with pm.Model() as model:
        rate, one = pm.HalfNormal("rate"), pt.ones(())
        terms = pytensor.scan(
            next_term,
            outputs_info=[one, one],
            non_sequences=[rate],
            n_steps=200,
            return_updates=False,
        )[0]
        pm.Deterministic("mean_term", terms.mean())
        pm.Normal("y", rate, 1, observed=[2, 3, 2.5])
    return model
