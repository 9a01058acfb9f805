"""Record seeded results and counted work, to show what a change to the code has moved.

``snapshot.py NEW.npz [OLD.npz]`` writes a record, and lists what differs from an earlier one. The
tests allow for Monte Carlo error, and so would hide a drift. Compare records from one machine only.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from unittest import mock

import cases
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from timing import CORES, be_quiet

import pymc_im as pim
from pymc_im.engine.geometry import surface

awkward, discrete, models = cases.awkward_models, cases.discrete_models, cases.models
X, Y = models.regression_data()
SEEDED = {"random_seed": 1, "cores": 1}
QUIET = {**SEEDED, "progressbar": False}
# Sums in another order differ by this share, and an optimiser can carry that on.
ROUNDING = 1e-6


def line(slope=True):
    with pm.Model(model=None) as model:
        a, b = pm.Flat("a"), pm.Flat("b") if slope else 0
        mean = pm.Deterministic("mean", a + b * pm.Data("x", X))
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=Y, shape=mean.shape)
    return model


def lasso():
    with pm.Model() as model:
        b = pm.Flat("b", shape=2)
        pim.Penalty("lasso", b, l1=2)
        pm.Normal("y", b[0] + b[1] * X, 1, observed=Y)
    return model


def median_line():
    x, y = models.regression_data(25)
    with pm.Model() as model:
        pim.Loss("median", pim.losses.quantile(y - pm.Flat("a") - pm.Flat("b") * x, 0.5))
    return model


def redundant():
    with pm.Model() as model:
        effects = pm.Flat("a") + pm.Flat("b", shape=2)
        pm.Deterministic("contrast", effects[1] - effects[0])
        pm.Normal("y", effects[np.arange(8) // 4], pm.HalfFlat("sigma"), observed=Y)
    return model


def items():
    rng = np.random.default_rng(0)
    y = rng.logistic(size=(60, 4)) < 1.5 * rng.normal(size=(60, 1))
    with pm.Model() as model:
        loadings, ability = pm.Uniform("a", 0, 4, shape=4), pm.Normal("ability", shape=(60, 1))
        pm.Bernoulli("y", logit_p=loadings * ability, observed=y)
    return model


def one_rate(y):
    with pm.Model(model=None) as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=y)
    return model


def joint_queries(idata, model, first, second):
    a, b = model[first], model[second]
    middle = {name: float(idata["mle"][name]) for name in (first, second)}
    return {
        "possibility": lambda: pim.possibility(idata, (a > 1.2 * middle[first]) & (b > 0)),
        "necessity": lambda: pim.necessity(idata, b < 1.3 * middle[second], method="profile"),
        "joint": lambda: pim.marginal(idata, second, method="joint"),
        "product": lambda: pim.interval(idata, a * b, tails="equal", **SEEDED),
        "expectation": lambda: pim.upper_expectation(idata, b),
        "surface": lambda: pim.marginal(idata, (first, second), **SEEDED),
        "check": lambda: pim.check(idata, points=4, replicates=200, **SEEDED),
        "check_model": lambda: pim.check_model(idata, replicates=200, **QUIET),
    }


def line_queries(idata, model):
    few, many = ({"x": np.linspace(-1, 4, rows)} for rows in (2, 12))
    truth = {"a": 1, "b": 2, "sigma": 1}
    return joint_queries(idata, model, "a", "b") | {
        "equalities": lambda: pim.possibility(
            idata, pt.eq(model["a"], 0) & pt.eq(model["b"], 1), method="profile", **SEEDED
        ),
        "exact": lambda: pim.contour(idata, truth, exact=True, **SEEDED),
        "new rows": lambda: pim.predict(idata, "y", data=few, **QUIET),
        "upper limits": lambda: pim.predict(idata, "y", data=many, tails="upper", **QUIET),
        "curve": lambda: pim.predict(idata, "mean", data=many, **QUIET),
        "band": lambda: pim.predict(idata, "mean", data=many, simultaneous=True, **QUIET),
        "compare": lambda: pim.compare_models(line(False), model, replicates=400, **QUIET),
        "study": lambda: pim.calibrate(truth, datasets=3, bayes=False, replicates=100, **QUIET),
        "decide": lambda: pim.decide(idata, {"go": -model["b"], "stay": -2}).to_numpy(),
    }


def group_queries(idata, model):
    with pm.Model(model=None) as pooled:
        y = idata["observed_data"]["y"].to_numpy()
        pm.Normal("y", pm.Normal("m", 1500, 100), pm.HalfNormal("s", 100), observed=y)
    return {
        "groups": lambda: pim.predict(idata, "means", **QUIET),
        "one group": lambda: pim.interval(idata, "means[0]", **SEEDED),
        "compare": lambda: pim.compare_models(pooled, model, replicates=400, **QUIET),
        "check_model": lambda: pim.check_model(idata, replicates=200, **QUIET),
    }


def change_queries(idata, model):
    level = one_rate(idata["observed_data"]["y"].to_numpy())
    return joint_queries(idata, model, "k", "late") | {
        "compare": lambda: pim.compare_models(level, model, replicates=200, **QUIET)
    }


def residual_check(idata, model):
    return {"check_model": lambda: pim.check_model(idata, {"top": np.max}, **QUIET)}


def loss_queries(idata, model):
    queries = joint_queries(idata, model, "a", "b")
    return {name: queries[name] for name in ("possibility", "product", "check")}


def no_queries(idata, model):
    return {}


def pair(first, second):
    return lambda idata, model: joint_queries(idata, model, first, second)


COUNTS = [4, 5, 3, 6, 4, 7, 2, 1, 2, 0, 1, 2, 3, 1]
# Each has its model, the options of its fit, and its queries. The slowest come first.
CASES = {
    "line": (line, {}, line_queries),
    "Dyestuff": (lambda: models.dyestuff(False), {}, group_queries),
    "change point": (lambda: discrete.change_point(COUNTS), {}, change_queries),
    "cbpp": (lambda: models.cbpp(False), {"var_names": ["period2", "sd_herd"]}, residual_check),
    "items on a grid": (items, {"replicates": 50, "var_names": ["a[0]"]}, no_queries),
    "binomial size": (discrete.binomial_size, {"replicates": 100}, no_queries),
    "O-rings": (models.orings, {}, pair("intercept", "slope")),
    "gamma": (lambda: models.gamma(np.exp(Y / 3)), {}, pair("shape", "scale")),
    "large logistic": (lambda: cases.simulated_logistic(500, 4), {"replicates": 2000}, no_queries),
    "censored": (models.gehan, {}, residual_check),
    "occupancy": (cases.summed_models.occupancy, {}, residual_check),
    "abundance": (cases.summed_models.abundance, {"replicates": 100}, no_queries),
    "lasso": (lasso, {}, no_queries),
    "loss": (median_line, {"replicates": 200}, loss_queries),
    "redundant": (redundant, {}, no_queries),
    "open sides": (awkward.unsaturated_enzyme, {"var_names": ["K"]}, no_queries),
    "many peaks": (awkward.aliased_wave, {}, no_queries),
    "unbounded": (awkward.bounded_excesses, {"replicates": 100}, no_queries),
    "one binomial": (lambda: models.binomial(3, 15), {}, no_queries),
    "Gaussian family": (lambda: models.gamma(np.exp(Y / 3)), {"family": "gaussian"}, no_queries),
    "Dirichlet": (lambda: models.multinomial([8, 10, 7]), {"family": "dirichlet"}, no_queries),
}


def numbers(name, result):
    if not isinstance(result, xr.Dataset):
        return {name: np.asarray(result, float)}
    numeric = {key: array for key, array in result.variables.items() if array.dtype.kind in "biuf"}
    return {f"{name}: {key}": np.asarray(array, float) for key, array in numeric.items()}


def record(name):
    """Return each result's numbers, and the rows of the likelihood evaluated on the way to it."""
    build, options, queries = CASES[name]
    found, rows = {}, []

    def counted(step, function):
        rows.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pim.IMWarning)
            result = function()
        found[f"{step}: evaluations"] = np.array(sum(rows))
        found[f"{step}: warnings"] = np.array(sum(w.category is pim.IMWarning for w in caught))
        return result

    counter = SimpleNamespace(evaluated=rows.append)
    with build() as model, mock.patch.object(surface, "watcher", lambda: counter):
        idata = counted("fit", lambda: pim.fit_im(25, **{"replicates": 400, **QUIET, **options}))
        for group in ("mle", "contour", "im", "posterior"):
            found |= numbers(group, xr.Dataset(idata[group].variables))
        for query, function in queries(idata, model).items():
            found |= numbers(query, counted(query, function))
    return {f"{name}, {key}": array for key, array in found.items()}


def difference(old, new):
    """Describe how two arrays differ, or return nothing if they are the same."""
    if old is None or new is None or old.shape != new.shape:
        return f"shape {getattr(old, 'shape', None)} became {getattr(new, 'shape', None)}"
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    differs = ~np.isclose(old, new, rtol=0, atol=ROUNDING * size, equal_nan=True)
    if not differs.any():
        return ""
    before, after = old[differs], new[differs]
    worst = np.argmax(np.abs(after - before))
    return f"{differs.sum()} of {old.size} differ, as {before[worst]:.6g} and {after[worst]:.6g}"


def run(path, earlier=None):
    with ProcessPoolExecutor(CORES) as pool:
        new = {key: array for part in pool.map(record, CASES) for key, array in part.items()}
    np.savez_compressed(path, **new)
    if earlier is None:
        return
    old = dict(np.load(earlier))
    changes = {key: difference(old.get(key), new.get(key)) for key in {**old, **new}}
    for key in filter(changes.get, changes):
        print(f"{key}: {changes[key]}")
    exact = sum(np.array_equal(new[key], old.get(key), equal_nan=True) for key in old.keys() & new)
    moved = sum(map(bool, changes.values()))
    print(f"Of {len(changes)} arrays, {exact} are identical, and {moved} differ beyond rounding.")


if __name__ == "__main__":
    be_quiet()
    run(*sys.argv[1:])
