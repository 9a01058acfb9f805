"""The result of a model check: each p-value, and what its plot needs."""

import numpy as np
from scipy.special import ndtri

from pymc_im.arrays import Array, finite_or_zero
from pymc_im.checking.ranks import combined, envelope, p_values
from pymc_im.checking.replicates import GRID, Checker, Findings
from pymc_im.checking.residuals import Residuals
from pymc_im.checking.statistics import BUILT_IN, TWO_SIDED, places_of
from pymc_im.checking.verdict import Fault, ModelCheck, verdict

MARGIN = 0.01  # our statistics tie within this, which is the refits' error
OWN_MARGIN = 1e-9  # the user's tie within this share of their range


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
        each = {
            variable: p_values(
                x,
                failed,
                MARGIN if variable else OWN_MARGIN * np.abs(finite_or_zero(x)).max(),
                name in TWO_SIDED or not variable,
            )
            for variable, x in columns.items()
        }
        found[name] = combined(list(each.values()), failed)
        worst = min(each, key=lambda v: each[v][0])
        is_high = bool(columns[worst][0] > np.median(np.nan_to_num(columns[worst])))
        faults[name] = Fault(name, worst, is_high, *by_variable.get(worst, (None, {})))
    found = {"overall": combined(list(found.values()), failed), **found}
    own = {name: float(values[0]) for name, values in found.items()}
    quantiles, curves = findings.quantiles, findings.curves
    scores = np.concatenate([own.randomised[0] for own in residuals])
    return ModelCheck(
        {
            "p_value": ("statistic", list(own.values())),
            "residual": ("row", scores),
            "fit_rank": (
                "row",
                np.concatenate([(1 + places_of(own.fits[0])) / 2 for own in residuals]),
            ),
            "quantile_envelope": (("bound", "expected"), envelope(quantiles)),
            "trend": ("place", curves[0]),
            "trend_envelope": (("bound", "place"), envelope(curves)),
        },
        {
            "statistic": list(own),
            "row": np.arange(len(scores)),
            "variable": (
                "row",
                np.repeat(list(by_variable), [own.values.size for own in residuals]),
            ),
            "bound": ["lower", "upper"],
            "expected": ndtri((checker.kept_ranks + 1 / 2) / len(scores)),
            "place": (1 + GRID) / 2,
        },
        {"verdict": verdict(own, faults)},
    )
