"""Fit a generated data set, judge it by the oracle, and fit it again written another way."""

import time
import warnings
import zlib
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_im as pim
from faults.designs import CUT, DESIGNS, ORDERED_UNIT, POSITIVE, REAL, UNIT, sample
from faults.oracle import Oracle

# Warnings that tell the user not to rely on an end.
ADMISSIONS = ("could not be verified", "did not converge", "equally high peaks")
# Two ways of writing a model agree if their ends differ by less than this share of the width.
AGREEMENT = 0.02
NARROW_TYPES = {"x": np.float32, "t": np.int32, "flag": bool, "level": np.int8, "cluster": np.int16}


@dataclass
class Verdict:
    design: str
    seed: int
    variant: str = ""
    seconds: float = 0.0
    warned: bool = False
    refusal: str = ""
    falsely_refused: bool = False
    narrow: list = field(default_factory=list)
    changed: list = field(default_factory=list)

    @property
    def is_fault(self):
        return self.falsely_refused or bool(self.narrow or self.changed) and not self.warned


def variants(design):
    kinds = [kind for kind, _, _ in design.parameters.values()]
    applies = {
        "mirrored": design.outcome.mirror,
        "unused level": CUT in kinds,
        "centred": design.effects,
    }
    return ["shuffled", "units", "dtypes", *(name for name, it in applies.items() if it)]


def other_kinds(design):
    """Ways of writing a model with redundant parameters, or with a discrete latent."""
    return ["redundant", *["labelled"] * bool(design.outcome.labelled)]


def _redundant(name, kind):
    """Write a parameter as a function of two, which the data cannot tell apart."""
    if kind == REAL:
        whole = pm.Normal(f"{name} first", 0.1, 10) + pm.Normal(f"{name} second")
    elif kind == POSITIVE:
        whole = pm.HalfNormal(f"{name} first", 2) * pm.Beta(f"{name} second", 1, 1) ** 2
    else:
        whole = pm.Beta(f"{name} first", 1, 1) * pm.Beta(f"{name} second", 3, 1)
    return pm.Deterministic(name, whole)


def build(data, variant="", rng=None):
    """Return the PyMC model, and the factor by which each of its parameters exceeds the design's."""
    design, y, columns = data.design, data.y, dict(vars(data.covariates))
    if variant == "shuffled":
        order = rng.permutation(len(y))
        y, columns = y[order], {name: column[order] for name, column in columns.items()}
    if variant == "dtypes":
        columns = {
            name: column.astype(NARROW_TYPES.get(name, int)) for name, column in columns.items()
        }
    d, p, factors = SimpleNamespace(**columns), {}, {}
    plain = [
        name for name, (kind, _, _) in design.parameters.items() if kind in (REAL, POSITIVE, UNIT)
    ]
    split = rng.choice(plain) if variant == "redundant" and plain else None
    with pm.Model() as model:
        for name, (kind, _, _) in design.parameters.items():
            factors[name] = (
                10 ** rng.uniform(-3, 3) if variant == "units" and kind in (REAL, POSITIVE) else 1
            )
            if kind in (CUT, ORDERED_UNIT):
                p = p if "c[0]" in p else p | _ordered(kind, 3 + (variant == "unused level"))
                continue
            prior = {
                REAL: (pm.Normal, 0.1, 10),
                POSITIVE: (pm.HalfNormal, 2),
                UNIT: (pm.Beta, 1, 1),
            }[kind]
            value = _redundant(name, kind) if name == split else prior[0](name, *prior[1:])
            p[name] = value / factors[name] if factors[name] != 1 else value
        p = SimpleNamespace(**p)
        first, *rest = design.arguments(pt, p, d)
        for number, (sd, group, multiplier) in enumerate(
            design.effects(p, d) if design.effects else ()
        ):
            u = pm.Normal(
                f"u{number}", 0, sd if variant == "centred" else 1, shape=int(group.max()) + 1
            )
            first = first + (u if variant == "centred" else sd * u)[group] * multiplier
        arguments = y, first, *rest
        (design.outcome.labelled if variant == "labelled" else design.outcome.observe)(
            *(design.outcome.mirror(*arguments) if variant == "mirrored" else arguments)
        )
    return model, factors


def _ordered(kind, count):
    start = np.linspace(-1, 1, count) if kind == CUT else np.linspace(0.2, 0.8, count)
    prior = pm.Normal if kind == CUT else pm.Beta
    c = prior("c", 1, 1, shape=count, initval=start, transform=pm.distributions.transforms.ordered)
    return {f"c[{k}]": c[k] for k in range(count)}


def _wilks(verdict, model, factors, draws=1000):
    """Return the summary in the design's units, or None if the model is refused."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            idata = pim.fit_im(draws, model=model, replicates=0, random_seed=0, cores=1, quiet=True)
        # A crash is one more way to refuse, and must not end the study.
        except (ValueError, ArithmeticError, LookupError, AssertionError) as error:
            verdict.refusal = f"{type(error).__name__}: {error}"
            return None
        finally:
            verdict.seconds = max(verdict.seconds, time.process_time() - began)
    verdict.warned |= any(words in str(w.message) for w in caught for words in ADMISSIONS)
    table = pim.summary(idata)
    for name, (lower, upper) in table.filter(regex=" (first|second)$", axis=0)[
        ["lower", "upper"]
    ].iterrows():
        verdict.narrow += [f"{name} is bounded"] * (
            lower not in (0, -np.inf) or upper not in (1, np.inf)
        )
    return {
        name: table.loc[name, ["mle", "lower", "upper"]].to_numpy(float) / factor
        for name, factor in factors.items()
    }


def generated(name, seed):
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return sample(DESIGNS[name], rng), rng


def trial(name, seed, kinds=variants):
    data, rng = generated(name, seed)
    options = kinds(data.design)
    verdict = Verdict(name, seed, options[(seed + len(name)) % len(options)])
    other_model = build(data, verdict.variant, rng)
    rows, others = _wilks(verdict, *build(data)), _wilks(verdict, *other_model, draws=5)
    with np.errstate(all="ignore"):
        oracle = Oracle(data, rng)
        if rows is None or others is None:
            # The designs are all identified, so only an unbounded likelihood excuses a refusal.
            verdict.falsely_refused = (
                "unbounded" not in verdict.refusal
                or bool(oracle.peaks)
                and not _is_degenerate(oracle)
            )
            return verdict
        if oracle.peaks:
            estimate = {n: row[0] for n, row in rows.items()}
            verdict.narrow += list(oracle.missed({n: row[1:] for n, row in rows.items()}, estimate))
        verdict.changed = [
            f"{n}: {row[1:]} became {others[n][1:]}"
            for n, row in rows.items()
            if not _agree(row, others[n])
        ]
    return verdict


def _is_degenerate(oracle):
    """Whether the oracle's own maximum fits a continuous outcome exactly."""
    scale = [
        abs(z)
        for z, name in zip(oracle.peaks[0][1], oracle.names, strict=True)
        if name in ("s", "k")
    ]
    return oracle.sample.y.dtype.kind == "f" and max(scale, default=0) > 8


def _agree(row, other):
    ends = row[1:][np.isfinite(row[1:])]
    width = np.ptp(ends) if len(ends) == 2 else np.abs(ends).sum() + 1
    return bool(np.all((row[1:] == other[1:]) | (np.abs(row[1:] - other[1:]) < AGREEMENT * width)))
