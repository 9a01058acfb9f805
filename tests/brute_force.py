"""Contours computed with NumPy alone, as independent references."""

import numpy as np


def correlation_pairs(rho, shape, rng):
    first, noise = rng.normal(size=(2, *shape))
    return np.stack([first, rho * first + np.sqrt(1 - rho**2) * noise], axis=-1)


def correlation_statistic(pairs, rho):
    """The likelihood ratio, with the global maximum from the roots of the score's cubic."""
    squares = np.sum(pairs**2, axis=-1).mean(axis=-1)[..., None]
    product = np.prod(pairs, axis=-1).mean(axis=-1)[..., None]

    def mean_log_likelihood(r):
        return -np.log(1 - r**2) / 2 - (squares - 2 * r * product) / (2 * (1 - r**2))

    companion = np.zeros((*product.shape[:-1], 3, 3))
    companion[..., 0, :] = np.concatenate([product, 1 - squares, product], axis=-1)
    companion[..., 1, 0] = companion[..., 2, 1] = 1
    roots = np.clip(np.linalg.eigvals(companion).real, -0.999999, 0.999999)
    best = mean_log_likelihood(roots).max(axis=-1)
    return 2 * pairs.shape[-2] * (best - mean_log_likelihood(rho)[..., 0])


def correlation_contour(pairs, grid, size, rng):
    simulated = (correlation_pairs(rho, (size, len(pairs)), rng) for rho in grid)
    return np.array(
        [
            np.mean(correlation_statistic(replicates, rho) >= correlation_statistic(pairs, rho))
            for rho, replicates in zip(grid, simulated, strict=True)
        ]
    )
