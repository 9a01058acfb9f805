"""The result of a model check: p-values and envelopes, from the data's ranks among the replicates.

Entry 0 of each array is the data's. A refit that `failed` counts as more extreme than all.
"""

import numpy as np
from scipy.special import ndtri

from pymc_im.arrays import TINY, Array, finite_or_zero
from pymc_im.checking.replicates import GRID, Checker, Findings
from pymc_im.checking.residuals import Residuals
from pymc_im.checking.statistics import BUILT_IN, TWO_SIDED, places_of
from pymc_im.checking.verdict import Fault, ModelCheck, verdict
from pymc_im.engine.core.p_values import exceedances

ENVELOPE = 0.95  # the share of the replicates' whole curves that an envelope holds
MARGIN = 0.01  # our statistics tie within this, which is the refits' error
OWN_MARGIN = 1e-9  # the user's tie within this share of their range


def p_values(statistics: Array, failed: int, margin: float, two_sided: bool) -> Array:
    """Return each data set's p-value against the others. NaN ties with any value."""
    unknown = np.isnan(statistics)
    known = statistics[~unknown]
    # Each data set counts itself, which is the 1 of the Monte Carlo p-value.
    counts = exceedances(known, statistics, margin)
    if two_sided:
        counts = 2 * np.minimum(counts, exceedances(-known, -statistics, margin))
    shares = (counts + failed + unknown.sum()) / (len(statistics) + failed)
    return np.where(unknown, 1.0, np.minimum(shares, 1))


def combined(columns: list[Array], failed: int) -> Array:
    """Rank each data set's smallest p-value."""
    return columns[0] if len(columns) == 1 else p_values(-np.min(columns, axis=0), failed, 0, False)


def envelope(curves: Array) -> Array:
    """Return bounds for whole curves, from their largest distance in each side's own spread."""
    low, middle, high = np.nanquantile(
        curves, [(1 - ENVELOPE) / 2, 1 / 2, (1 + ENVELOPE) / 2], axis=0
    )
    spreads = np.array([low - middle - TINY, high - middle + TINY])
    distances = np.nanmax((curves - middle) / spreads[:, None], axis=(0, 2))
    return middle + np.nanquantile(distances, ENVELOPE, method="higher") * spreads


def tabulated(
    checker: Checker, findings: Findings, residuals: list[Residuals], failed: int
) -> ModelCheck:
    """The first data set of the `findings` is the observed one."""
    table = findings.statistics
    by_variable = {
        v.name: pair for v, *pair in zip(checker.variates, residuals, checker.inputs, strict=True)
    }
    found, faults = dict[str, Array](), {}
    for name in (
        name for name in (*BUILT_IN, *checker.own) if any(key[0] == name for key in table)
    ):
        columns = {variable: values for (key, variable), values in table.items() if key == name}
        each = {}
        for variable, x in columns.items():
            margin = MARGIN if variable else OWN_MARGIN * np.abs(finite_or_zero(x)).max()
            each[variable] = p_values(x, failed, margin, name in TWO_SIDED or not variable)
        found[name] = combined(list(each.values()), failed)
        worst = min(each, key=lambda v: each[v][0])
        is_high = bool(columns[worst][0] > np.median(np.nan_to_num(columns[worst])))
        faults[name] = Fault(name, worst, is_high, *by_variable.get(worst, (None, {})))
    found = {"overall": combined(list(found.values()), failed), **found}
    own = {name: float(values[0]) for name, values in found.items()}
    quantiles, curves = findings.quantiles, findings.curves
    scores = np.concatenate([own.randomised[0] for own in residuals])
    ranks = np.concatenate([(1 + places_of(own.fits[0])) / 2 for own in residuals])
    sizes = [own.values.size for own in residuals]
    variables = {
        "p_value": ("statistic", list(own.values())),
        "residual": ("row", scores),
        "fit_rank": ("row", ranks),
        "quantile_envelope": (("bound", "expected"), envelope(quantiles)),
        "trend": ("place", curves[0]),
        "trend_envelope": (("bound", "place"), envelope(curves)),
    }
    coords = {
        "statistic": list(own),
        "row": np.arange(len(scores)),
        "variable": ("row", np.repeat(list(by_variable), sizes)),
        "bound": ["lower", "upper"],
        "expected": ndtri((checker.kept_ranks + 1 / 2) / len(scores)),
        "place": (1 + GRID) / 2,
    }
    return ModelCheck(variables, coords, {"verdict": verdict(own, faults)})
