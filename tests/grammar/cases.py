"""Draw a model and its data from the grammar."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from grammar import laws, structures

POSITIVE = "shape", "spread"
SERIES_SHARE = 0.15


def _parameter(name, dims=None):
    if name == "weight":
        return pm.Beta(name, 1, 1)
    return pm.HalfFlat(name) if name in POSITIVE else pm.Flat(name, dims=dims)


@dataclass(frozen=True)
class Regression:
    name: str
    law: laws.Plain
    structure: structures.Single
    inputs: dict
    count: int
    y: np.ndarray = None
    is_misread_by_pymc = False

    @cached_property
    def truth(self):
        extra = {"shape": self.law.family.shape, "weight": self.law.weight}
        return {**self.structure.truth, **{k: x for k, x in extra.items() if x is not None}}

    def arguments(self, point, inputs=None):
        eta = self.structure.predictor(point, self.inputs if inputs is None else inputs)
        return eta, point.get("shape"), point.get("weight")

    def redrawn(self, rng):
        eta, *others = self.arguments(self.truth | self.structure.latents(rng))
        y = np.array(self.law.draw(eta * np.ones(self.count), *others, rng), float)
        y[rng.choice(self.count, self.structure.gaps, replace=False)] = np.nan
        return replace(self, y=y)

    def model(self, factor=1, fixed=None):
        dims = self.structure.dims
        with pm.Model(coords=self.structure.coords) as model:
            inputs = {k: pm.Data(k, x, dims=dims.get(k)) for k, x in self.inputs.items()}
            point = {k: _parameter(k, dims.get(k)) for k in self.truth if k not in (fixed or {})}
            eta, *others = self.arguments(point | (fixed or {}), inputs)
            pm.Deterministic("effect", factor * pt.sum(point.get("a", 0.0)))
            self.law.observe(pm.Deterministic("eta", pt.as_tensor(eta)), *others, observed=self.y)
        return model

    def log_likelihood(self, point):
        """Return None where there are latents to integrate."""
        if isinstance(self.structure, structures.Groups):
            return None
        return np.sum(self.law.logp(self.y, *self.arguments(point)), where=~np.isnan(self.y))


def _walk(drift, step, size):
    return pm.Normal.dist(drift, step, size=size).cumsum()


def _walk_terms(value, drift, step):
    before = pt.concatenate([[0.0], value[:-1]])
    return pm.logp(pm.Normal.dist(before + drift, step), value)


def _walk_draws(drift, step, rng, size):
    return rng.normal(drift, step, size).cumsum(axis=-1)


WALKS = {
    "built in": lambda a, s, **k: pm.GaussianRandomWalk("y", a, s, init_dist=pm.Normal.dist(a, s), **k),
    "custom": lambda a, s, **k: pm.CustomDist("y", a, s, dist=_walk, **k),
    "named": lambda a, s, **k: pm.CustomDist("y", a, s, dist=_walk, class_name="Walk", **k),
    "logp": lambda a, s, **k: pm.CustomDist("y", a, s, logp=_walk_terms, random=_walk_draws, **k),
}  # fmt: skip
CALENDARS = {
    "years": lambda count: np.arange(1990, 1990 + count),
    "decades": lambda count: np.arange(count) * 10.0,
    "months": lambda count: pd.date_range("2001", periods=count, freq="MS"),
}


@dataclass(frozen=True)
class Series:
    """A normal walk from zero, with a drift."""

    name: str
    form: str
    calendar: str
    gaps: int
    count: int
    y: np.ndarray = None
    truth = {"a": 1.0, "shape": 0.5}

    @property
    def is_misread_by_pymc(self):
        """It drops the gaps of a distribution that it takes to be elementwise."""
        return self.form == "logp" and self.gaps > 0

    def redrawn(self, rng):
        y = _walk_draws(*self.truth.values(), rng, self.count)
        y[rng.choice(self.count - 1, self.gaps, replace=False)] = np.nan
        return replace(self, y=y)

    def model(self, factor=1, fixed=None):
        with pm.Model(coords={"time": CALENDARS[self.calendar](self.count)}) as model:
            point = {k: _parameter(k) for k in self.truth if k not in (fixed or {})} | (fixed or {})
            pm.Deterministic("effect", factor * pt.sum(point["a"]))
            WALKS[self.form](point["a"], point["shape"], observed=self.y, dims="time")
        return model

    def log_likelihood(self, point):
        seen = np.flatnonzero(~np.isnan(self.y))
        steps, moves = np.diff(np.r_[-1, seen]), np.diff(np.r_[0, self.y[seen]])
        return stats.norm.logpdf(moves, point["a"] * steps, point["shape"] * np.sqrt(steps)).sum()


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def drawn_case(rng):
    count = int(rng.integers(24, 49))
    if rng.random() < SERIES_SHARE:
        form, calendar, gaps = pick(rng, WALKS), pick(rng, CALENDARS), pick(rng, [0, 0, 3])
        return Series(
            f"{form} walk by {calendar}, {gaps} gaps", form, calendar, gaps, count
        ).redrawn(rng)
    while True:
        family, wrapper = pick(rng, laws.FAMILIES), pick(rng, laws.WRAPPERS)
        own, structure = laws.FAMILIES[family], pick(rng, structures.STRUCTURES)()
        is_simple = type(structure) in (structures.Single, structures.Levels)
        if wrapper.suits(own) and (is_simple or not own.moves):
            name = f"{wrapper.__name__} {family} on {type(structure).__name__}"
            case = Regression(name, wrapper(own), structure, structure.inputs(count, rng), count)
            return case.redrawn(rng)
