"""Curvature of the observed log-likelihood, from differences of its gradient."""

import numpy as np

from pymc_im.engine.problem import Array, finite_or_zero
from pymc_im.engine.surface import Surface

# Differences span this share of a standard deviation.
STEP = 1e-3


def rough_metric(surface: Surface, points: Array) -> Array:
    """Return a positive definite stand-in for the inverse information at each point.

    Each coordinate finds its own step, so the units of the parameters do not matter.
    """
    count, dimension = points.shape
    gradients = surface.with_gradient(points)[1]
    size = np.maximum(np.abs(points), 1e-3)
    inward = np.where(surface.box.upper - points < points - surface.box.lower, -1.0, 1.0)
    steps = 1e-5 * size * inward
    change = np.empty((count, dimension, dimension))
    owner, axis = np.divmod(np.arange(count * dimension), dimension)
    for attempt in range(5):
        moved = points[owner]
        moved[np.arange(len(owner)), axis] += steps[owner, axis]
        change[owner, axis] = gradients[owner] - surface.with_gradient(moved)[1]
        bend = np.abs(change[owner, axis, axis] * steps[owner, axis])
        factor = np.where(np.isfinite(bend), np.clip(STEP / np.sqrt(bend), 1e-3, 1e3), -1e-2)
        wanted = np.clip(np.abs(steps[owner, axis] * factor), 1e-11 * size[owner, axis], None)
        wanted = np.minimum(wanted, np.where(surface.problem.compressed[axis], 0.01, np.inf))
        redo = np.abs(np.log10(wanted / np.abs(steps[owner, axis]))) > 1.5
        if attempt == 4 or not redo.any():
            break
        owner, axis = owner[redo], axis[redo]
        steps[owner, axis] = wanted[redo] * np.sign(steps[owner, axis] * factor[redo])
    information = finite_or_zero(change / steps[:, :, None])
    if surface.penalised and surface.problem.penalty is not None:
        # An L1 penalty has no curvature, yet it may be all that bounds some direction.
        information += np.diag(1e-3 * surface.problem.penalty.stiffness)
    diagonal = np.abs(np.einsum("ijj->ij", information))
    # Where nothing bends, a step should change the log-likelihood by about one.
    flat = np.maximum(finite_or_zero(gradients) ** 2, 1 / (1 + points**2))
    unit = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, flat))
    scaled = np.clip(information * unit[:, :, None] * unit[:, None, :], -1e6, 1e6)
    scaled[:, np.arange(dimension), np.arange(dimension)] += diagonal <= 1e-200
    values, vectors = np.linalg.eigh((scaled + scaled.transpose(0, 2, 1)) / 2)
    root = unit[:, :, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))[:, None, :]
    return root @ root.transpose(0, 2, 1)


def exact_covariance(surface: Surface, point: Array, metric: Array) -> Array | None:
    """Return the inverse observed information, or None where the surface is not quadratic.

    Differences run along whitened axes, which keeps them precise for correlated parameters.
    """
    axes = square_root(metric)
    for _ in range(6):
        information = _whitened_information(surface, point, axes, STEP)
        if not np.isfinite(information).all():
            return None
        values, vectors = np.linalg.eigh(information)
        axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
        if np.all((values > 0.5) & (values < 2)):
            wider = _whitened_information(surface, point, axes, 8 * STEP)
            return axes @ axes.T if np.abs(wider - np.eye(len(point))).max() < 0.1 else None
    return None


def _whitened_information(surface: Surface, point: Array, axes: Array, step: float) -> Array:
    points = point + step * np.concatenate([-axes.T, axes.T])
    values, gradients = surface.with_gradient(points)
    if not np.isfinite(values).all() or not surface.box.contains(points).all():
        return np.full(axes.shape, np.nan)
    behind, ahead = np.split(gradients @ axes, 2)
    information = (behind - ahead) / (2 * step)
    return (information + information.T) / 2


def square_root(covariance: Array) -> Array:
    """Return the upper triangular ``axes`` with ``axes @ axes.T == covariance``.

    Unlike eigenvectors, it varies smoothly and follows a change of units.
    """
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = (vectors * np.sqrt(np.maximum(values, 1e-15)))[::-1]
    upper = np.linalg.qr(root.T, mode="r")
    return spread[:, None] * (upper * np.sign(np.diag(upper))[:, None]).T[::-1, ::-1]


def gradient_is_right(surface: Surface, point: Array, axes: Array) -> bool:
    """Compare the gradient with differences of the value, at points around `point`."""
    rng = np.random.default_rng(0)
    places, directions = (rng.normal(size=(9, len(point))) @ axes.T for _ in range(2))
    places = point + places / np.sqrt(len(point))
    ends = np.concatenate([places + 1e-4 * directions, places - 1e-4 * directions])
    ahead, behind = np.split(surface.value(ends), 2)
    numeric = (ahead - behind) / 2e-4
    usable = np.isfinite(numeric) & surface.box.contains(ends[: len(places)])
    stated = np.sum(surface.with_gradient(places)[1] * directions, axis=1)
    agrees = np.abs(stated - numeric) < 0.01 * (np.abs(numeric) + 1)
    # A kink can fall between the ends of one difference, but not of most.
    return not usable.any() or bool(agrees[usable].mean() > 0.6)
