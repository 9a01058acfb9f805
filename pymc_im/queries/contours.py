"""The joint contour, and a check of its approximation."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from pymc_im.arrays import Array
from pymc_im.engine.observed.estimate import BETTER_BY
from pymc_im.engine.replicates.simulation import exact_contour, stream
from pymc_im.errors import listed, warn
from pymc_im.families.joint_design import scarcity
from pymc_im.queries.fitted import Access, Fitted
from pymc_im.result.containers import group
from pymc_im.settings import MOST_REPLICATES, RandomSeed, whole

DEFAULT_REPLICATES = 2000  # for exact contours of a fit that had none: as in `fit_im`
MOST_MARGIN = 0.2  # probits, by which few replicates raise a contour that needed no raising
FALSE_ALARMS = 0.002  # how often `check` may warn of a perfect approximation
LEAST_COUNT = 3  # a contour near 0 or 1 gets the error of this count, by the rule of three


def contour(
    idata: Any,
    point: Mapping[str, Any],
    *,
    exact: bool = False,
    replicates: int | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
) -> float | Array:
    """Evaluate the joint possibility contour.

    The contour at θ is the chance, under θ, of data that fit θ no better than the observed
    data do. The points where it exceeds α form a confidence region of level 1 - α.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    point : dict
        A value for each parameter, on its natural scale, with optional leading batch axes.
    exact : bool
        Simulate at each point, and not read the fit's approximation. The estimate,
        (1 + k) / (1 + M) with ties and failed refits counted in k, is valid for any M.
    replicates : int, optional
        M. By default, that of the fit.
    random_seed : int or numpy.random.Generator, optional
        By default the seed comes from the fit, so a call can be repeated.
    cores, executor
        As for `fit_im`.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    float or numpy.ndarray
        The contour over the batch axes; zero outside the parameters' support.
    """
    if replicates is not None and not exact:
        raise ValueError("`replicates` has an effect only with `exact=True`.")
    with Access(model, random_seed, cores, executor).opened(idata) as fitted:
        points, inside, batch = fitted.points(point)
        gains = fitted.estimate.surface.value(points) - fitted.estimate.max_log_likelihood
        if np.any(2 * gains > BETTER_BY):
            warn(
                "The likelihood is higher at this point than at the estimate of "
                f"{listed(fitted.problem.labels)}. Fit again with the point as `initvals`."
            )
        if exact:
            found = _exact(fitted, points, _size(fitted, replicates))[0]
        else:
            found = fitted.approximation.contour(points)
        values = np.zeros(len(inside))
        values[inside] = fitted.beyond_caps(points, found)
    return values.reshape(batch) if batch else float(values[0])


def _size(fitted: Fitted, replicates: int | None) -> int:
    if replicates is None:
        return fitted.settings.replicates or DEFAULT_REPLICATES
    return whole("replicates", replicates, 1, MOST_REPLICATES)


def _exact(fitted: Fitted, points: Array, size: int) -> tuple[Array, Array]:
    seed, observed = stream(fitted.settings.seed, "exact"), fitted.estimate.statistic(points)
    return fitted.simulate([exact_contour(points, observed, size, seed)])[0]


def check(
    idata: Any,
    *,
    points: int = 50,
    replicates: int | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    model: Any = None,
) -> xr.Dataset:
    """Compare the fit's approximate joint contour with the exact one, at a sample of its draws.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    points : int
        How many draws to check.
    replicates : int, optional
        Data sets simulated at each. By default, as many as in the fit.
    random_seed : int or numpy.random.Generator, optional
        By default the seed comes from the fit.
    cores, executor
        As for `fit_im`.
    model : pymc.Model, optional
        The fitted model. By default, that of the enclosing ``with`` block.

    Returns
    -------
    xarray.Dataset
        ``approximate``, ``exact``, ``mc_error`` (the standard error of their difference), and
        ``ties``: the share of replicates that tie with the data. With discrete data the exact
        contour jumps by about that much, and the approximation passes through the jumps.

    Warns
    -----
    IMWarning
        If they differ by more than Monte Carlo error, ties and the upward margin of a fit with few
        replicates explain. A perfect approximation does so about once in 500 calls.
    """
    points = whole("points", points, 1)
    with Access(model, random_seed, cores, executor).opened(idata) as fitted:
        size, posterior = _size(fitted, replicates), group(idata, "posterior")
        assert posterior is not None
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        rng = np.random.default_rng(stream(fitted.settings.seed, "check"))
        chain, draw = np.divmod(
            np.sort(rng.choice(total, min(points, total), replace=False)), posterior.sizes["draw"]
        )
        names = [block.name for block in fitted.linked.space.blocks]
        chosen, inside, _ = fitted.points(
            {name: posterior[name].to_numpy()[chain, draw] for name in names}
        )
        approximate = fitted.approximation.contour(chosen)
        exact, ties = _exact(fitted, chosen, size)
    least = min(LEAST_COUNT / size, 1 / 2)
    level = np.clip((approximate + exact) / 2, least, 1 - least)
    # The approximation rests on a simulation of its own.
    precision = 1 / size + (1 / fitted.settings.replicates if fitted.settings.replicates else 0)
    error = np.sqrt(level * (1 - level) * precision)
    gap = exact - approximate
    margin = MOST_MARGIN * scarcity(fitted.settings.replicates, fitted.estimate.dimension)
    allowed = ties + (gap < 0) * (ndtr(ndtri(level) + margin) - level)
    beyond = np.abs(gap) - allowed > -ndtri(FALSE_ALARMS / 2 / len(gap)) * error
    if beyond.any():
        worst = np.argmax(np.abs(gap) * beyond)
        warn(
            f"At {beyond.sum()} of {len(gap)} draws of {listed(names)}, the approximate contour "
            "differs from the exact one by more than Monte Carlo error; at worst it is "
            f"{approximate[worst]:.3f} against {exact[worst]:.3f}. Confirm close calls with "
            'contour(..., exact=True), or fit with family="likelihood" and more `replicates`.'
        )
    variables = {"approximate": approximate, "exact": exact, "mc_error": error, "ties": ties}
    coords = {
        "chain": posterior["chain"].to_numpy()[chain[inside]],
        "draw": posterior["draw"].to_numpy()[draw[inside]],
    }
    return xr.Dataset(
        {name: ("point", values) for name, values in variables.items()},
        {name: ("point", values) for name, values in coords.items()},
        {"replicates": size},
    )
