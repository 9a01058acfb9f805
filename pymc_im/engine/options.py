"""The numbers that change statistical answers. All others only guard arithmetic or bound a cost.

A value with no reason beside it is arbitrary. Each line ends with its measured effect: how far an
end of a 90% interval moves at most, in standard errors, when `benchmarks/sensitivity.py` halves and
doubles it. A dash means that nothing moved.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class CalibrationOptions:
    # Standard errors by which the constrained estimate's sample must lead, to be kept alone.
    evidence_for_estimate: float = 1.8
    # The same for the proposal. Between equal samples, this raises a contour of 0.1 by 0.001.
    evidence_for_edge: float = 1.0
    # The share of the observed root over which exceeding it is smoothed, which lessens the noise.
    tail_width: float = 0.12
    # Proposals lie at this many cuts, as a profile's go one cut beyond the end of its interval.
    cut_factor: float = 2.0
    # Coordinates along which successive halving gets proposals.
    proposed_coordinates: int = 5
    # Whitened slopes are raised to this, so that noise in idle coordinates dilutes none.
    slope_power: float = 3.0
    # The first round of successive halving gives a proposal this many times fewer replicates.
    first_heat: int = 10

    # How far, in the root, one speaks for its neighbours: ten times an end's Monte Carlo error.
    reach: float = 0.3
    # A lower peak gets one if its contour is above this, and so shows in a 99% region.
    visible_peak: float = 0.01
    # A guiding one has this many times fewer replicates, or twice that around one regular peak.
    guiding_share: int = 2
    # Rounds of new ones at the interval's ends, which move less each time.
    end_rounds: int = 4
    # A distribution that changes cannot be carried outwards, so alpha over this gets some too.
    wider_cut: float = 3.0
    # The ends run ahead if the outermost one's contour is still this many times alpha.
    ahead_factor: float = 1.3
    # The Monte Carlo errors by which it must exceed that.
    ahead_errors: float = 4.0
    # Point by point, a gap is halved if the contour falls by more, as a normal one about does.
    steep_fall: float = 0.15
    # The contour is exactly 1 at the estimate, which counts as so many full design points.
    peak_weight: int = 4
    # The root of the inner guiding ones: about the ends of the 60% interval.
    inner_root: float = 0.8
    # That of the outer ones, for the 99% interval.
    outer_root: float = 2.6
    # Their spacing where there are atoms, which say little of their neighbours.
    atom_spacing: float = 0.2

    # The level of the smooth test between samples. A false alarm costs only replicates.
    disagreement: float = 0.01
    # Its polynomials' degree. Three see a change of location, scale and skewness.
    degree: int = 3
    # Ties with the data make an atom from this share: twice the default Monte Carlo error.
    atom_share: float = 0.015
    # Beyond so many of the largest statistics, which are noisy, a scaled χ² tail takes over.
    tail_count: int = 10
    # The kriging nugget, for one replicate, where design points say little of their neighbours.
    local_nugget: float = 10.0
    # That of one tail with atoms: a quantile's variance, 4, over that of its drift, 0.01.
    tail_nugget: float = 400.0
    # Design points for each coordinate, where the joint distribution changes.
    points_per_coordinate: int = 16
    # Their levels are even ones to this power, which puts more of them in the tail.
    level_power: float = 1.4

    # Standard errors to the controls' other points: above rounding, and with light tails.
    control_step: float = 0.3
    # The first look has this many times fewer replicates.
    first_share: int = 16
    # The factor on its variance, for that one's own error and for the error of the shape.
    safety: float = 1.25
    # The share of variance that the controls may leave. A variance of 5 groups leaves about this.
    most_unexplained: float = 0.6
    # The share of free maxima that may be on an edge. Twice as many move a contour by 0.01.
    most_on_edge: float = 0.05
    # The level of the tests of its shape. A false alarm costs only replicates.
    shape_level: float = 0.01

    # Trial refits: enough to meet a fault that one replicate in a hundred has.
    pilot_size: int = 300
    # What stopping early may add to T, over 1 + T. An end moves by a fifth of its noise.
    bias: float = 5e-3
    # What missed peaks may take from the mean of T. An end moves by a sixth of its noise.
    missed: float = 5e-3
    # A rough statistic this close to the observed one, relatively, is fitted again in full.
    near_tie: float = 0.02

    # Rows that are simulated, at most.
    sampled_rows: int = 5
    # A row this close to a simulated one, in the direction of its error, needs no simulation.
    alike: float = 0.25
    # How much a unit of root along a profile counts in that distance.
    per_root: float = 0.3
    # A discrete value is not simulated if the best of so many would lead it this rarely.
    negligible: float = 1e-3
    # One whose first contour is over this many times alpha gets only half the replicates.
    clear: float = 2.0
    # From this distance a row leans to the heaviest distribution, and from twice it gets that.
    unlike: float = 0.5


OPTIONS = CalibrationOptions()
