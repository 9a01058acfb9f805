"""Look for plausible values beyond an interval, with SciPy and hand-written likelihoods."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logit

from faults import outcomes
from faults.designs import ORDERED_UNIT, POSITIVE, UNIT

CUT_OFF = stats.chi2.ppf(0.9, 1)
# A value counts as plausible if its statistic is this far under the cut-off: 1% of the half-width.
SLACK = 0.055
FREE_STARTS, HELD_STARTS = 16, 3
# Stands for a log-likelihood that is not finite, which SciPy's line search cannot take.
FLOOR = -1e10
LARGEST_PREDICTOR = 25  # keeps a Poisson mean finite on the way to the mode
SCALES = {POSITIVE: (np.log, np.exp), UNIT: (logit, expit), ORDERED_UNIT: (logit, expit)}


def log_likelihood(sample, values):
    """Evaluate each row of `values`, which holds the parameters in the design's order."""
    design, d = sample.design, sample.covariates
    p = SimpleNamespace(**dict(zip(design.parameters, values.T[:, :, None], strict=True)))
    arguments = design.arguments(np, p, d)
    if design.effects is None:
        return design.outcome.logp(sample.y, *arguments).sum(axis=1)
    if design.outcome is outcomes.NORMAL:
        return _gaussian(sample.y, *arguments, design.effects(p, d))
    return _laplace(sample.y, design.outcome, arguments[0], design.effects(p, d))


def _gaussian(y, mean, sigma, effects):
    covariance = np.eye(len(y)) * np.square(sigma)[..., None]
    for sd, group, multiplier in effects:
        covariance = covariance + sd[..., None] ** 2 * np.outer(multiplier, multiplier) * (
            group == group[:, None]
        )
    residuals = y - mean
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.full(len(covariance), -np.inf)
    white = np.linalg.solve(factor, residuals[..., None])[..., 0]
    return outcomes.normal_logp(white, 0, 1).sum(axis=1) - np.log(np.einsum("ijj->ij", factor)).sum(
        axis=1
    )


def _laplace(y, outcome, eta, effects):
    """Laplace's approximation for a generalised linear mixed model, with dense matrices."""
    columns = [
        sd[..., None] * (np.eye(group.max() + 1)[group].T * multiplier).T
        for sd, group, multiplier in effects
    ]
    design = np.concatenate(columns, axis=2)
    u, heights = np.zeros(design.shape[::2]), np.full(len(design), -np.inf)
    for _ in range(60):
        linear = eta + (design @ u[..., None])[..., 0]
        mean, variance = outcome.moments(np.minimum(linear, LARGEST_PREDICTOR))
        curvature = np.eye(u.shape[1]) + design.mT * variance[:, None] @ design
        try:
            step = np.linalg.solve(curvature, design.mT @ (y - mean)[..., None] - u[..., None])
        except np.linalg.LinAlgError:
            break
        change = np.abs(design @ step).max(axis=1)
        found = outcome.logp(y, linear).sum(axis=1) - (u**2).sum(axis=1) / 2
        heights = np.where(
            change[:, 0] < 1e-9, found - np.linalg.slogdet(curvature)[1] / 2, -np.inf
        )
        if change.max() < 1e-9:
            break
        u += step[..., 0] / np.maximum(change, 1)
    return heights


class Oracle:
    """Works on the log or logit of each bounded parameter."""

    def __init__(self, sample, rng):
        self.sample, self.rng, self.names = sample, rng, list(sample.design.parameters)
        self.kinds = [kind for kind, _, _ in sample.design.parameters.values()]
        self.truth = np.array(
            [self.coordinate(j, sample.truth[n]) for j, n in enumerate(self.names)]
        )
        # Beyond these the logits and the logarithms round to the support's edge.
        self.bounds = np.array(
            [(-30.0, 30) if kind in SCALES else (-1e9, 1e9) for kind in self.kinds]
        )
        for name, ends in sample.design.regular.items():
            j = self.names.index(name)
            self.bounds[j] = np.clip([self.coordinate(j, end) for end in ends], *self.bounds[j])
        runs = [
            self.climb(start, self.bounds)
            for start in (self.truth, *self.scattered(self.truth, FREE_STARTS))
        ]
        self.peaks = sorted(
            (run for run in runs if self.is_regular(run[1])), key=lambda run: -run[0]
        )
        if self.peaks:
            self.peaks[0] = self.polish(self.peaks[0], self.bounds)
            self.peaks = self.peaks[not self.is_regular(self.peaks[0][1]) :]

    def coordinate(self, j, value):
        return SCALES[self.kinds[j]][0](value) if self.kinds[j] in SCALES else value

    def heights(self, points):
        columns = [
            SCALES[k][1](c) if k in SCALES else c for k, c in zip(self.kinds, points.T, strict=True)
        ]
        values = log_likelihood(self.sample, np.array(columns).T)
        return np.where(np.isfinite(values), np.maximum(values, FLOOR), FLOOR)

    def is_regular(self, point):
        """Whether a maximum is away from where the likelihood is unbounded."""
        if not self.sample.design.regular:
            return True
        nudges = 1e-3 * np.r_[np.eye(len(point)), -np.eye(len(point))]
        around = self.heights(np.r_[[point], point + nudges])
        room = np.minimum(point - self.bounds[:, 0], self.bounds[:, 1] - point)
        inside = all(room[self.names.index(name)] > 0.02 for name in self.sample.design.regular)
        return inside and around.min() > FLOOR and around.max() < around[0] + 1e-4

    def scattered(self, centre, count):
        widths = np.geomspace(0.3, 3, count)[:, None]
        points = centre + widths * self.rng.normal(size=(count, len(centre)))
        return np.clip(points, *self.bounds.T)

    def climb(self, start, bounds):
        def descent(x):
            steps = 1e-6 * (1 + np.abs(x))
            values = self.heights(np.r_[[x], x + np.diag(steps), x - np.diag(steps)])
            ahead, behind = np.split(np.where(values[1:] > FLOOR, values[1:], values[0]), 2)
            if values[0] == FLOOR:
                # A moderate penalty lets the line search back off by a useful amount.
                return -first + 10, np.zeros(len(x))
            return -values[0], (behind - ahead) / (2 * steps)

        start = np.clip(start, *bounds.T)
        first = self.heights(start[None])[0]
        if first == FLOOR:
            return FLOOR, start
        best = optimize.minimize(
            descent,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": 150, "ftol": 1e-11},
        ).x
        return self.heights(best[None])[0], best

    def polish(self, run, bounds):
        options = {"maxfev": 60 * len(bounds), "fatol": 1e-4, "xatol": np.inf}
        best = optimize.minimize(
            lambda x: -self.heights(x[None])[0],
            run[1],
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        return max(run, (-best.fun, best.x), key=lambda r: r[0])

    def best_beyond(self, name, end, side):
        """Return the highest log-likelihood found with a parameter at `end` or further out."""
        j, (top, point) = self.names.index(name), self.peaks[0]
        end, bounds = self.coordinate(j, end), self.bounds.copy()
        if not side * end < side * bounds[j, int(side > 0)]:
            return -np.inf
        if side * point[j] >= side * end:
            return top
        # Walk out to the end, so that a curved ridge is followed.
        for level in np.sinh(np.linspace(np.arcsinh(point[j]), np.arcsinh(end), 5)[1:]):
            bounds[j] = level
            guesses = np.r_[[point], point + 0.3 * (self.scattered(point, 30) - point)]
            guesses[:, j] = level
            height, point = self.climb(guesses[np.argmax(self.heights(guesses))], bounds)
        if self.sample.design.regular:
            # Only the regular maximum's own hill counts.
            return height if self.is_held_regular(point, j) else -np.inf
        bounds[j] = (end, self.bounds[j, 1]) if side > 0 else (self.bounds[j, 0], end)
        outside = [p for _, p in self.peaks if side * p[j] > side * end][:2]
        starts = [
            point,
            *outside,
            *self.scattered(point, HELD_STARTS),
            *self.scattered(self.truth, HELD_STARTS),
        ]
        return self.polish(
            max((self.climb(start, bounds) for start in starts), key=lambda r: r[0]), bounds
        )[0]

    def is_held_regular(self, point, j):
        room = np.minimum(point - self.bounds[:, 0], self.bounds[:, 1] - point)
        return all(
            room[k] > 0.02 for k in map(self.names.index, self.sample.design.regular) if k != j
        )

    def missed(self, intervals, estimate):
        """Describe each end beyond which a value is plausible.

        The maximum is the oracle's own, or its value of the likelihood at `estimate` if higher.
        """
        stated = log_likelihood(self.sample, np.array([[estimate[name] for name in self.names]]))[0]
        top = np.fmax(self.peaks[0][0], stated)
        for name, ends in intervals.items():
            for side, end in zip((-1, 1), ends, strict=True):
                statistic = 2 * (top - self.best_beyond(name, end, side))
                if statistic < CUT_OFF - SLACK:
                    yield f"{name} ends at {end:.5g}, where the statistic is {statistic:.3f}"
