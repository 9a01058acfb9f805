"""The possibility and necessity of a hypothesis."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.concerns.ranges import unverified_bound
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.geometry.constraints import DIGITS
from pymc_im.engine.logic import Formula, negated, satisfied
from pymc_im.engine.observed.identification import is_identified
from pymc_im.errors import listed, warn
from pymc_im.expressions.features import Element
from pymc_im.expressions.hypotheses import Reader, require_hypothesis
from pymc_im.inference.far_tails import continued
from pymc_im.inference.front import IM, Bound, ObservedFit, identified_possibility
from pymc_im.queries.fitted import Access, Fitted
from pymc_im.queries.lookup import require_method
from pymc_im.settings import RandomSeed

LINEAR = 1e-9  # the relative error to which a comparison must be linear in the feature


def possibility(
    idata: Any,
    hypothesis: Any,
    *,
    method: str = "joint",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = False,
    model: Any = None,
) -> float:
    """Measure how compatible a hypothesis is with the data.

    The possibility is the supremum of the contour over the hypothesis. A true hypothesis gets a
    possibility of α or less with probability at most α, up to the approximation's error. So a
    small value is evidence against the hypothesis. A large one is no evidence for it: see
    `necessity`.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    hypothesis
        A Boolean PyTensor expression of the parameters, such as ``(b > 0) & (b < 0.5)`` or
        ``pt.eq(b[1:], 0).all()``.
    method : {"joint", "profile"}
        With ``"joint"`` the guarantee holds for all hypotheses at once, also ones that the data
        suggested. ``"profile"`` is sharper, for a hypothesis chosen in advance: about one feature,
        or of several equalities. To test one value of one feature, use `p_value`.
    tails : {"likelihood", "equal", "upper", "lower"}
        For a profile of one feature, as for `summary`. With ``"lower"``, the possibility of
        ``b <= 0`` is the one-sided p-value, and with ``"upper"`` that of ``b >= 0`` is.
    random_seed : int or numpy.random.Generator, optional
        For a profile that the fit did not store. By default the seed comes from the fit.
    cores, executor, progressbar
        As for `fit_im`.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    float
    """
    access = Access(model, random_seed, cores, executor, progressbar)
    return _measure(idata, hypothesis, False, method, tails, access)


def necessity(
    idata: Any,
    hypothesis: Any,
    *,
    method: str = "joint",
    tails: str = "likelihood",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = False,
    model: Any = None,
) -> float:
    """Measure how strongly the data support a hypothesis.

    The necessity is one minus the possibility of the complement. A false hypothesis gets a
    necessity of 1 - α or more with probability at most α, up to the approximation's error.

    Parameters
    ----------
    idata, hypothesis, method, tails, random_seed, cores, executor, progressbar, model
        As for `possibility`.

    Returns
    -------
    float
    """
    access = Access(model, random_seed, cores, executor, progressbar)
    return 1 - _measure(idata, hypothesis, True, method, tails, access)


def _measure(
    idata: Any, hypothesis: Any, complement: bool, method: str, tails: str, access: Access
) -> float:
    require_method(method, tails)
    require_hypothesis(hypothesis)
    with access.opened(idata) as fitted:
        reader = Reader(fitted.features)
        formula = reader.hypothesis(hypothesis)
        formula = negated(formula) if complement else formula
        return possibility_of(fitted, reader, formula, method, tails)


def possibility_of(
    fitted: Fitted, reader: Reader, formula: Formula, method: str, tails: str = "likelihood"
) -> float:
    claim = Claim(reader.subjects, reader.differences, formula, method, tails)
    found = claim.possibility(fitted.fit, fitted.im, lambda one: fitted.profiles([one], tails)[0])
    if not claim.is_identified(fitted.fit):
        warn(
            "The hypothesis compares something that the data do not identify. Each such comparison "
            "counts as possible, so the possibility may be too high and the necessity too low. "
            "State it in terms that are identified, such as differences between levels."
        )
    if found.is_doubtful:
        warn(unverified_bound(f"a hypothesis about {listed(fitted.problem.labels)}"))
    if found.is_extrapolated:
        warn(
            f"The possibility is below {found.value:.2g}, which is as far as the fit resolves it. "
            "That bound is returned in its place. Fit with more `replicates` for a lower one."
        )
    return found.value


@dataclass(frozen=True)
class Claim:
    """A formula in the signs of `differences`, which compare some `subjects`."""

    subjects: Sequence[Element]
    differences: Sequence[Element]
    formula: Formula
    method: str
    tails: str

    def is_identified(self, fit: ObservedFit) -> bool:
        return all(is_identified(fit.estimate.problem, own) for own in self.differences)

    def possibility(
        self, fit: ObservedFit, im: IM, profile: Callable[[Element], Marginal]
    ) -> Bound:
        for difference in self.differences:
            difference.require_continuous(fit.estimate)
        if self.method == "joint" or not self.differences or not self.is_identified(fit):
            return identified_possibility(fit, im.approximation, self.differences, self.formula)
        probes = fit.estimate.chart.to_z(fit.probe_points)
        subject = max(self.subjects, key=lambda element: np.ptp(element(probes)) > 0)
        lines = [_line(subject(probes), difference(probes)) for difference in self.differences]
        if None in lines:
            require_method("profile", self.tails, is_pair=True)
            return fit.equalities(im, self.differences, self.formula)
        marginal = profile(subject)
        found = self._supremum(marginal, *np.array(lines).T)
        if 0 < found.value <= marginal.resolution:
            marginal = continued(fit, subject, marginal, self.tails, im.settings)
            found = self._supremum(marginal, *np.array(lines).T)
        if 0 < found.value < marginal.resolution:
            return Bound(marginal.resolution, found.is_doubtful, is_extrapolated=True)
        return found

    def _supremum(self, marginal: Marginal, slopes: Array, thresholds: Array) -> Bound:
        """Cut the feature's line at the thresholds, and search the pieces that are allowed."""
        cuts = np.unique(thresholds[np.isfinite(thresholds)])
        edges = np.r_[-np.inf, cuts, np.inf]
        best = 0.0, False
        for low, high in [*zip(cuts, cuts, strict=True), *zip(edges[:-1], edges[1:], strict=True)]:
            beyond = np.where(low >= thresholds, 1, -1)
            above = np.where(low == high, np.sign(low - thresholds), beyond)
            if not satisfied(self.formula, slopes * above):
                continue
            if low < high and (high <= marginal.limits[0] or low >= marginal.limits[1]):
                continue
            best = max(best, marginal.supremum(low, high))
        return Bound(*best)


def _line(x: Array, y: Array) -> tuple[float, float] | None:
    """Return the slope's sign and the root of `y`, if it is linear in `x`."""
    usable = np.isfinite(x) & np.isfinite(y)
    x, y = x[usable], y[usable]
    if np.ptp(y) == 0:
        return float(np.sign(y[0])), -np.inf
    slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1)
    slope = np.round(slope) if abs(abs(slope) - 1) < LINEAR else slope
    # Rounding error grows with the values, so the root is read where they are smallest.
    roots, sizes = x - y / slope, np.abs(x) + np.abs(y / slope)
    root, size = roots[np.argmin(sizes)], sizes.min() or 1.0
    if not np.all(np.abs(roots - root) <= LINEAR * (sizes + size)):
        return None
    # Rounding restores a threshold that was stated as the edge of the support.
    return float(np.sign(slope)), float(np.round(root, DIGITS - int(np.log10(size))))
