"""Ask each public query of a fitted case, and assert what must hold of its answer."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pymc_im as pim
from grammar import laws, structures
from grammar.cases import CALENDARS, POSITIVE, Regression, Series, pick

RUN = {"random_seed": 1, "cores": 1, "progressbar": False}
REPLICATES = 200
NEW_ROWS = 7
REFUSALS = pim.ModelError, KeyError, TypeError, ValueError


@dataclass
class Fit:
    case: Regression | Series
    model: object
    idata: object

    @classmethod
    def of(cls, case, replicates=REPLICATES):
        model = case.model()
        options = {"replicates": replicates, "var_names": ["effect"], "chains": 1, **RUN}
        return cls(case, model, pim.fit_im(40, model=model, **options))

    @property
    def estimate(self):
        return {name: self.idata["mle"][name].to_numpy() for name in self.case.truth}

    def predict(self, name, **options):
        return pim.predict(self.idata, name, model=self.model, **RUN, **options)

    def has(self, *kinds):
        parts = self.case, getattr(self.case, "law", None), getattr(self.case, "structure", None)
        return any(isinstance(part, kinds) for part in parts)


def close(found, wanted, tolerance, what):
    assert np.allclose(found, wanted, 0, tolerance), f"{what} is {found}, not {wanted}"


def likelihood(fit, rng):
    """With no replicates, the contour is the χ² tail of SciPy's likelihood ratio."""
    case, bare = fit.case, Fit.of(fit.case, 0)
    if (top := case.log_likelihood(bare.estimate)) is None:
        return
    assert not top < case.log_likelihood(case.truth) - 1e-3, "the truth is higher than the estimate"
    freedom = sum(map(np.size, case.truth.values()))
    wanted = stats.chi2.sf(2 * (top - case.log_likelihood(case.truth)), freedom)
    # A stand-in for an infinite estimate, or an end of the support, can round to no likelihood.
    if np.isfinite(top):
        close(pim.contour(bare.idata, case.truth, model=bare.model), wanted, 5e-3, "the contour")


def labelled_point(fit, rng):
    """A point's labels may come in any order."""
    structure, truth = getattr(fit.case, "structure", structures.Single()), fit.case.truth
    point, as_array = dict(truth), rng.random() < 1 / 2
    for name in set(truth) & set(structure.dims):
        (dim,) = structure.dims[name]
        values = pd.Series(truth[name], pd.Index(structure.coords[dim], name=dim)).iloc[[1, 2, 0]]
        point[name] = xr.DataArray(values) if as_array else values
    found, wanted = (pim.contour(fit.idata, own, model=fit.model) for own in (point, truth))
    close(found, wanted, 1e-9, "the contour")
    options = {"datasets": 1, "bayes": False, "replicates": 0, "model": fit.model, **RUN}
    study = pim.calibrate(point, var_names=["a"], **options)
    close(study["truth"], truth["a"], 1e-9, "the truth of a study")


def edited(fit, rng):
    """A Deterministic that is now ten times as large has ten times its interval."""
    stored, model = np.array(pim.interval(fit.idata, "effect")), fit.case.model(10)
    found = pim.interval(fit.idata, "effect", model=model, cores=1)
    # Two runs of 200 replicates each move an end by about a tenth of the half-width.
    close(np.divide(found, 10), stored, np.ptp(stored) / 2 if np.isfinite(stored).all() else 1e6, "a tenth of it")  # fmt: skip


def interval_and_test(fit, rng):
    """A value is plausible just inside its interval, and not well outside."""
    lower, upper = pim.interval(fit.idata, "effect")
    estimate, effect = float(fit.idata["mle"]["effect"]), fit.model["effect"]
    assert lower <= estimate + 1e-6 and estimate - 1e-6 <= upper, "the estimate is outside"
    if np.isfinite(upper - lower):
        options = {"method": "profile", "model": fit.model, "cores": 1}
        inside = pim.possibility(fit.idata, effect < (lower + estimate) / 2, **options)
        outside = pim.possibility(fit.idata, effect > upper + (upper - lower) / 10, **options)
        assert inside > 0.1 >= outside, f"the possibilities are {inside} and {outside}"


def reloaded(fit, rng):
    with tempfile.TemporaryDirectory() as folder:
        fit.idata.to_netcdf(path := str(Path(folder) / "fit.nc"))
        found = pim.contour(az.from_netcdf(path), fit.case.truth, model=fit.case.model())
    close(found, pim.contour(fit.idata, fit.case.truth, model=fit.model), 1e-4, "the contour")


def curve(fit, rng):
    """New rows, in any form, give what NumPy does at the estimate."""
    if fit.has(Series) or not fit.case.inputs:
        return
    structure = fit.case.structure
    if fit.has(structures.Groups) and fit.has(laws.Classes):
        return
    inputs = structure.inputs(NEW_ROWS, rng)
    form, data = pick(rng, structure.forms(inputs, rng).items())
    found = fit.predict("eta", data=data)
    if fit.has(structures.Groups):
        wanted = fit.predict("eta", data=inputs)["estimate"]
    else:
        wanted = structure.predictor(fit.estimate, inputs)
    close(found["estimate"], wanted, 1e-4 * (1 + np.abs(wanted).max()), f"the curve from {form}")
    assert (found["lower"] <= found["estimate"] + 1e-6).all(), "a lower end is above its estimate"
    assert (found["upper"] >= found["estimate"] - 1e-6).all(), "an upper end is below its estimate"


def bad_input(fit, rng):
    if (
        fit.has(Series)
        or not fit.case.inputs
        or fit.has(structures.Groups)
        and fit.has(laws.Classes)
    ):
        return
    structure = fit.case.structure
    kind, (data, culprit) = pick(rng, structure.faults(structure.inputs(3, rng)).items())
    try:
        fit.predict("eta", data=data)
    except REFUSALS as error:
        assert culprit in str(error), f"the error for {kind} does not name {culprit}: {error}"
    else:
        raise AssertionError(f"{kind} was accepted")


def observation(fit, rng):
    """A new value's estimate is SciPy's median, and its interval about holds SciPy's 90%."""
    if fit.has(Series):
        return forecast(fit, rng)
    if fit.has(laws.Classes, laws.CustomSum):
        return
    case, inputs = fit.case, fit.case.structure.inputs(2, rng)
    found = fit.predict("y", data=inputs)
    middle, lower, upper = (found[k].to_numpy().ravel()[:2] for k in ("estimate", "lower", "upper"))
    step = 1 if case.law.family.is_count else 1e-9
    if step == 1:
        assert np.all(np.r_[lower, upper] == np.floor(np.r_[lower, upper])), "an end is no count"
    if fit.has(structures.Groups):
        assert np.all((lower <= middle) & (middle <= upper)), "the estimate is outside"
        return
    arguments = case.arguments(fit.estimate, inputs)
    below, through = (case.law.cdf(middle - gap, *arguments) for gap in (step, -1e-9))
    assert np.all((below < 0.52) & (through > 0.48)), f"the median has the cdf {below} to {through}"
    mass = case.law.cdf(upper, *arguments) - case.law.cdf(lower - step, *arguments)
    # The level of 200 replicates has an error of 0.02.
    assert np.all(mass > 0.82), f"the interval holds only {mass}"


def forecast(fit, rng):
    """A walk's forecast is its last value and its drift for each step, whichever are asked for."""
    case, steps = fit.case, pick(rng, [[1, 2], [6], [4, 2]])
    labels = CALENDARS[case.calendar](case.count + 6)[case.count - 1 + np.array(steps)]
    found = fit.predict("y", coords={"time": labels})["estimate"]
    close(found, case.y[-1] + fit.estimate["a"] * np.array(steps), 1e-3, "the forecast")


def check(fit, rng):
    """A true model is not refuted on three data sets in a row, and a wild value is noticed."""

    def p_value(own):
        found = pim.check_model(own.idata, replicates=REPLICATES, model=own.model, **RUN)
        return found["p_value"].sel(statistic="overall").item()

    fits = (Fit.of(fit.case.redrawn(rng), 0) if k else fit for k in range(3))
    assert any(p_value(own) > 0.03 for own in fits), "a true model is always refuted"
    is_light = not fit.has(Series) and fit.case.law.family is laws.FAMILIES["normal"]
    if is_light and not fit.has(laws.Censored, laws.Truncated, laws.Mixture):
        y = fit.case.y.copy()
        y[np.nanargmax(y)] += 10
        assert p_value(Fit.of(replace(fit.case, y=y), 0)) < 0.05, "a wild value passes"


def comparison(fit, rng):
    """The statistic for a true value of one parameter is at most SciPy's for the whole truth."""
    case = fit.case
    name = pick(rng, [k for k in case.truth if k in (*POSITIVE, "b")] or ["a"])
    if len(case.truth) == 1 or case.log_likelihood(case.truth) is None:
        return
    null = case.model(fixed={name: case.truth[name]})
    found = pim.compare_models(null, fit.model, replicates=100, **RUN)
    most = 2 * (case.log_likelihood(fit.estimate) - case.log_likelihood(case.truth))
    statistic = found["statistic"].item()
    assert statistic > -1e-3 and not np.isfinite(most) or -1e-3 < statistic < most + 1e-2, f"the statistic is {statistic}, and at most {most}"  # fmt: skip
    assert found["p_value"].item() > stats.chi2.sf(statistic, 1) / 3 - 0.05, "p is too small"


ALWAYS = [likelihood, curve, observation]
OTHERS = [labelled_point, edited, interval_and_test, reloaded, bad_input, check, comparison]
