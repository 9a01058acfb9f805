"""Say in words what a check has found, and what usually mends it."""

import html
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from pymc_im.arrays import Array
from pymc_im.checking.residuals import Residuals
from pymc_im.checking.statistics import trends

LEVEL = 0.05  # a p-value is put into words from here down; the verdict goes by the overall one
# A fault early in this order often shows in the later ones too.
CAUSES = "trend", "dispersion", "zeros", "shape", "outliers"
AS_CLEAR = 3  # the usual order of faults holds among p-values within this factor of the smallest


class ModelCheck(xr.Dataset):
    """A Dataset that prints its verdict first."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"{self.attrs.get('verdict', '')}\n\n{self._plain!r}".lstrip()

    def _repr_html_(self) -> str:
        verdict = html.escape(self.attrs.get("verdict", ""))
        return f'<pre style="white-space: pre-wrap">{verdict}</pre>{self._plain._repr_html_()}'

    @property
    def _plain(self) -> xr.Dataset:
        return xr.Dataset(
            self.data_vars, self.coords, {k: x for k, x in self.attrs.items() if k != "verdict"}
        )


@dataclass(frozen=True)
class Fault:
    """A statistic that `is_high` or low, for the variable whose residuals and inputs these are."""

    statistic: str
    variable: str
    is_high: bool
    residuals: Residuals | None
    inputs: Mapping[str, Array]

    def __str__(self) -> str:
        if self.residuals is None:
            return f"It is {'higher' if self.is_high else 'lower'} than in data from the model."
        words = {"shape": _shape, "outliers": _outliers, "trend": _trend}
        return words.get(self.statistic, _amount)(self, self.residuals)


def verdict(p_values: Mapping[str, float], faults: Mapping[str, Fault]) -> str:
    overall = p_values["overall"]
    low = [name for name in dict.fromkeys([*CAUSES, *faults]) if p_values.get(name, 1) <= LEVEL]
    least = AS_CLEAR * min(p_values[name] for name in faults)
    low.sort(key=lambda name: max(p_values[name], least))
    if overall <= LEVEL:
        head = (
            f"The data refute this model (overall p = {overall:.2g}), so its intervals have no "
            "guarantee."
        )
        head += " Mend the first of these, which may cause the others." * (len(low) > 1)
    else:
        head = (
            f"No clear misfit (overall p = {overall:.2g}). That does not show that the model is "
            "right."
        )
        head += " With several statistics, these may be chance:" * bool(low)
    return "\n".join(
        [head, *(f"- {name} (p = {p_values[name]:.2g}): {faults[name]}" for name in low)]
    )


def _amount(fault: Fault, residuals: Residuals) -> str:
    name, is_discrete = fault.variable, residuals.values.dtype.kind != "f"
    if fault.statistic == "zeros":
        assert residuals.zeros is not None
        counts = (
            f"{name} has {np.sum(residuals.values == 0)} zeros, and {residuals.zeros.sum():.3g} "
            "are expected."
        )
        return counts + (
            " Try a zero-inflated or hurdle distribution."
            if fault.is_high
            else " Try a hurdle distribution, or a truncated one if zeros could not be recorded."
        )
    if not fault.is_high:
        return (
            f"{name} varies less than the model allows. Free any fixed scale, or look for "
            "dependence between rows."
        )
    remedy = "Try pm.NegativeBinomial or pm.BetaBinomial" if is_discrete else "Free any fixed scale"
    return (
        f"{name} varies more than the model allows, so intervals are too short. {remedy}, or add a "
        "random effect."
    )


def _shape(fault: Fault, residuals: Residuals) -> str:
    scores, start = residuals.randomised[0], f"The residuals of {fault.variable}"
    # Each in its own standard error, for a normal sample.
    skew, tails = stats.skew(scores) / 6 ** (1 / 2), stats.kurtosis(scores) / 24 ** (1 / 2)
    is_plain = max(abs(skew), abs(tails)) * np.sqrt(len(scores)) > -stats.norm.ppf(LEVEL / 2)
    if not is_plain or residuals.values.dtype.kind != "f":
        return (
            f"{start} do not follow the model's distribution. See pim.plot_model_check, and try "
            "another."
        )
    if abs(skew) > abs(tails):
        side = "right" if skew > 0 else "left"
        return (
            f"{start} are skewed to the {side}. Try a skewed distribution, such as pm.Gamma or "
            "pm.SkewNormal."
        )
    if tails > 0:
        return f"{start} have heavy tails. Try a distribution that has them, such as pm.StudentT."
    return (
        f"{start} have short tails, or several peaks. Look for a missing grouping, or try a "
        "mixture."
    )


def _outliers(fault: Fault, residuals: Residuals) -> str:
    row = int(np.argmax(np.abs(residuals.middle[0])))
    return (
        f"Row {row} of {fault.variable}, with the value {residuals.values[0, row]:.4g}, lies far "
        "from its fit. Check that row, or use a distribution with heavier tails."
    )


def _trend(fault: Fault, residuals: Residuals) -> str:
    found = trends(residuals, fault.inputs)
    kind, along = max(found, key=lambda key: found[key][0])
    if kind == "spread":
        return (
            f"The spread of {fault.variable} changes with {along}. Let its scale depend on that, "
            "or use a log link."
        )
    return (
        f"The residuals of {fault.variable} follow {along}. Add a square, a spline or an "
        "interaction, or change the link."
    )
