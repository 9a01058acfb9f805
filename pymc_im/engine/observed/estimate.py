"""The maximum-likelihood estimate and the geometry around it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import Problem
from pymc_im.engine.cost import Work
from pymc_im.engine.geometry.chart import Chart
from pymc_im.engine.geometry.surface import Surface
from pymc_im.engine.observed.search import EQUAL_HEIGHT
from pymc_im.engine.observed.survey import Survey
from pymc_im.engine.optimisers.base import Box
from pymc_im.engine.optimisers.rays import find_crossing

MANY_OUTCOMES = 25  # for each parameter: from here on, null distributions change little and slowly
BETTER_BY = 3 * EQUAL_HEIGHT  # a point is higher than the estimate if its T is below minus this
NUDGE = 1e-4  # of the differences for slopes, in standard deviations
USUAL_DIMENSION = 8  # beyond it, climbs from afar and the features to refit grow in proportion
OPEN_SIDE = 10  # a ray that never meets a cut stops at this many times its large-sample radius


@dataclass(frozen=True)
class Estimate:
    """The peak of the observed surface.

    Attributes
    ----------
    mle
        The estimate in working coordinates; a finite stand-in where `infinite` is set.
    covariance_root
        Columns one standard deviation long, which whiten the working coordinates.
    regular
        Whether those come from the observed information at an interior, smooth maximum.
    infinite
        The coordinates whose maximum lies at infinity.
    lower_peaks
        Other, lower peaks that the data leave plausible.
    survey
        The same likelihood in the problem's own coordinates, where profiles are traced.
    higher_points
        A record of the first point, in the problem's coordinates, that was seen to be higher.
    allows_controls
        Whether nothing known so far speaks against control variates.
    """

    surface: Surface
    mle: Array
    max_log_likelihood: float
    covariance_root: Array
    regular: bool
    infinite: Array
    lower_peaks: Array
    survey: Survey
    higher_points: list[Array] = field(default_factory=list)
    allows_controls: bool = False

    @property
    def problem(self) -> Problem:
        return self.surface.problem

    @property
    def chart(self) -> Chart:
        return self.surface.chart

    @property
    def box(self) -> Box:
        return self.surface.box

    @property
    def z(self) -> Array:
        """The estimate in the problem's own coordinates."""
        return self.surface.chart.to_z(self.mle)

    @property
    def dimension(self) -> int:
        return len(self.mle)

    @cached_property
    def free(self) -> Array:
        """Mark the continuous coordinates."""
        columns = [discrete.index for discrete in self.problem.coordinates.discrete]
        return ~np.isin(np.arange(self.dimension), columns)

    @property
    def smooth(self) -> bool:
        return self.regular and not self.surface.problem.traits.has_kinks

    @property
    def unbounded(self) -> bool:
        """Whether the estimate is a regular maximum beside an infinite spike."""
        return self.survey.maxima.unbounded

    @cached_property
    def known_points(self) -> Array:
        return self.surface.chart.from_z(self.survey.maxima.known_points.points)

    @cached_property
    def work(self) -> Work:
        return self.problem.likelihood.work(self.z, self.problem.observed)

    @property
    def has_many_outcomes(self) -> bool:
        return sum(array.size for array in self.problem.outcomes) >= MANY_OUTCOMES * self.dimension

    @property
    def refit_work(self) -> int:
        """The numbers in one evaluation, or more where many coordinates lengthen a climb."""
        return max(self.work.numbers, 1) * max(self.dimension, USUAL_DIMENSION) // USUAL_DIMENSION

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_root @ self.covariance_root.T

    @cached_property
    def whitener(self) -> Array:
        return np.linalg.inv(self.covariance_root)

    @cached_property
    def scale(self) -> Array:
        """Each coordinate's standard deviation with the others held fixed."""
        return 1 / np.linalg.norm(self.whitener, axis=0)

    def scaled(self) -> "Estimate":
        """Tell the surface what steps suit its finite differences."""
        return replace(self, surface=replace(self.surface, scale=self.scale))

    def whitened(self, points: Array) -> Array:
        """Return the moves from the estimate, in standard deviations along its axes."""
        return (points - self.mle) @ self.whitener.T

    def statistic(self, points: Array, values: Array | None = None) -> Array:
        """Return twice the drop of the observed log-likelihood from its maximum."""
        values = self.surface.value(points) if values is None else values
        drop = 2 * (self.max_log_likelihood - values)
        if not self.higher_points and len(drop) and drop.min() < -BETTER_BY:
            self.higher_points.append(self.surface.chart.to_z(points[np.argmin(drop)]))
        return np.maximum(drop, 0.0)

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Return the change of a function of points per standard deviation along each axis."""
        nudges = NUDGE * self.covariance_root.T
        return (function(self.mle + nudges) - function(self.mle - nudges)) / (2 * NUDGE)

    def along(self, directions: Array, lengths: Array, origins: Array | None = None) -> Array:
        """Return the points at these lengths on rays, by default from the centre, in the box."""
        origins = self.mle if origins is None else origins
        return self.surface.box.clip(origins + lengths[:, None] * directions)

    def rays(self, whitened: Array) -> Array:
        """Turn whitened directions into working ones, mirrored at a bound that the centre is on."""
        directions, box = whitened @ self.covariance_root.T, self.surface.box
        directions = np.where(self.mle <= box.lower, np.abs(directions), directions)
        return np.where(self.mle >= box.upper, -np.abs(directions), directions)

    def reach(self, directions: Array, statistics: Array, longest: float) -> tuple[Array, Array]:
        """Return the lengths at which rays reach these statistics, and which never do."""

        def excess(lengths: Array, rows: Array) -> Array:
            reached = self.statistic(self.along(directions[rows], lengths))
            return np.log(reached / statistics[rows]) / 2

        return find_crossing(excess, np.sqrt(statistics), longest=longest)

    def on_cut(self, whitened: Array, cut: float) -> Array:
        """Return where the statistic reaches `cut`, along these directions and their opposites."""
        directions = self.rays(np.r_[whitened, -whitened])
        lengths = self.reach(directions, np.full(len(directions), cut), OPEN_SIDE * np.sqrt(cut))
        return self.along(directions, lengths[0])
