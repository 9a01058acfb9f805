"""Simulate until the ends of a profile's intervals hardly change with the seed.

An end's error is measured in the standard errors that the interval implies: its width over that of
a standard normal's. Where a null distribution has a long tail, that is more than the curvature's.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pymc_im.arrays import TINY, Array
from pymc_im.engine.calibration.bootstrap import ParametricBootstrap
from pymc_im.engine.calibration.design import design_at, grid_bootstrap, worth_near
from pymc_im.engine.calibration.marginals import (
    TAILS,
    Marginal,
    as_marginal,
    profile_contour,
    profile_tails,
)
from pymc_im.engine.calibration.null import DesignPoint, NullDistribution, can_pool
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.profile import Profile
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.simulation import Procedure

USUAL_REPLICATES = 2000  # with fewer, the user has accepted more noise
ROUNDS = 3  # each may move the ends, and so what they need
REFIT_NUMBERS = 1500  # the optimiser's own work on a replicate, in numbers of one evaluation
SPARE_WORK = 10**8  # for one feature's further replicates: about a second
SPARE_SHARE = 8  # ends that need no warning get so many times less
LEAST_SHARE = 0.25  # of the replicates: fewer are not worth a round
MOST_GROWTH = 4  # in one round, since a large error is itself uncertain
SHARED_REACH = 0.2  # ends this close, in the root, share a design point


def steady_bootstrap(
    profile: Profile, sampler: ParametricBootstrap, replicates: int
) -> Procedure[tuple[Profile, NullDistribution, list[DesignPoint], Array]]:
    """Return what `grid_bootstrap` does, and the tails."""
    profile, null, design = yield from grid_bootstrap(profile, sampler, replicates)
    tails, alpha = profile_tails(profile, design), sampler.alpha
    if not design:
        return profile, null, design, tails
    budget, spent = spare_replicates(sampler.estimate, replicates), 0
    for _ in range(ROUNDS):
        marginal = simulated_marginal(profile, null, tails, alpha)
        changing = design if null.changes_within(replicates) else []
        places, counts, needs = _wanted(profile, marginal, changing, alpha, replicates)
        most = budget if needs.any() else budget / SPARE_SHARE
        if 0 < needs.sum() < replicates - spent:
            # A costly model still gets as many again as an end had, if that spares it a warning.
            most = max(most, replicates)
        if counts.sum() > most - spent and needs.any():
            places, counts = places[needs > 0], counts[needs > 0]
        counts = counts * min((most - spent) / (counts.sum() + TINY), 1)
        kept = counts > LEAST_SHARE * replicates
        if not kept.any():
            break
        design = yield from design_at(
            profile, sampler, places[kept], counts[kept], design, design[0].pointwise
        )
        null = NullDistribution.from_design(design, 1, null.pooled and can_pool(design))
        tails, spent = profile_tails(profile, design), spent + counts[kept].sum()
    return profile, null, design, tails


def spare_replicates(estimate: Estimate, replicates: int) -> float:
    """Return how many further ones a user would hardly notice."""
    share = min(replicates / USUAL_REPLICATES, 1)
    # A power of two, so that two forms of one model mostly get the same replicates.
    return share * SPARE_WORK / 2.0 ** round(math.log2(estimate.refit_work + REFIT_NUMBERS))


def simulated_marginal(
    profile: Profile, null: NullDistribution, tails: Array | None, alpha: float
) -> Marginal:
    contour = profile_contour(profile, null)
    error = null.error(profile.positions[:, None], contour)
    return replace(as_marginal(profile, contour, alpha), error=error, tails=tails)


def _wanted(
    profile: Profile, marginal: Marginal, changing: list[DesignPoint], alpha: float, replicates: int
) -> tuple[Array, Array, Array]:
    """Return positions, the replicates that each lacks, and those that spare the fit a warning.

    An end is not left to a blend of design points whose distribution is `changing`.
    """
    noise, rows = _noise(marginal, alpha, replicates), []
    for kind, errors in zip(TAILS, noise, strict=True):
        own, share = marginal.with_tails(kind), 1 + (kind == "equal")
        for end, error in zip(own.interval(alpha), errors, strict=True):
            place = profile.within(np.interp([end], own.values, profile.positions))
            if not (place.size and own.values[0] < end < own.values[-1]):
                continue
            if error > OPTIONS.steady:
                worth = alpha * (share - alpha) / np.interp(end, own.values, own.error) ** 2
                lacking = worth * min((error / OPTIONS.steady_aim) ** 2 - 1, MOST_GROWTH)
                need = worth * max((error / OPTIONS.unsteady) ** 2 - 1, 0) * (kind == TAILS[0])
                rows.append((need, lacking, place[0]))
            if changing and not worth_near(place, changing, SHARED_REACH)[0]:
                rows.append((0, replicates, place[0]))
    chosen: list[tuple[float, float, float]] = []
    for row in sorted(rows, reverse=True):
        if all(abs(row[2] - other[2]) > SHARED_REACH for other in chosen):
            chosen.append(row)
    needs, counts, places = np.reshape(chosen, (-1, 3)).T
    return places, counts, needs


def _noise(marginal: Marginal, alpha: float, replicates: int) -> Array:
    """Return each end's error for each of `TAILS`, as if the replicates were the usual ones."""
    reaches = np.abs(np.array(marginal.interval(alpha)) - marginal.mle)
    reaches = reaches[np.isfinite(reaches) & (reaches > 0)]
    unit = reaches.mean() / -ndtri(alpha / 2) if reaches.size else np.inf
    errors = np.array([marginal.with_tails(kind).end_errors(alpha) for kind in TAILS])
    return np.nan_to_num(errors / unit) * math.sqrt(min(replicates / USUAL_REPLICATES, 1))


def with_outer_ends(marginal: Marginal, alpha: float, replicates: int) -> Marginal:
    """Raise each curve by its Monte Carlo error, on any side where an end is still unsteady."""
    if marginal.tails is None:
        return marginal
    unsteady = _noise(marginal, alpha, replicates) > OPTIONS.unsteady
    contour, (chances, errors), values = marginal.contour, marginal.tails.copy(), marginal.values
    for side, is_beyond in enumerate((values < marginal.mle, values > marginal.mle)):
        # Further out the error may be far greater, and is no doubt about this end.
        end = marginal.interval(alpha)[side]
        most = unsteady[0, side] * np.interp(end, values, marginal.error)
        contour = contour + is_beyond * np.minimum(marginal.error, most)
        end = marginal.with_tails("equal").interval(alpha)[side]
        most = unsteady[1:, side].any() * np.interp(end, values, errors[side])
        chances[side] += np.minimum(errors[side], most)
    tails = np.array([np.minimum(chances, 1), errors])
    return replace(marginal, contour=np.minimum(contour, 1), tails=tails, unsteady=unsteady)
