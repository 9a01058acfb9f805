"""The numbers that change statistical answers, apart from the tie margin in `core/p_values.py`.

A value with no reason above it is arbitrary. Beside each is how far it moved an end of a 90%
interval, in standard errors, when `benchmarks/sensitivity.py` halved and doubled it, and how far
two other seeds did. Each was tried on one to three small models, and may matter more on others.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class CalibrationOptions:
    # Standard errors of a lead that earn half the weight. One of six has it once in 25 by luck.
    evidence: float = 2.5
    # Design points share their evidence over about this distance in the root.
    shared_evidence: float = 0.8
    # The share of the root's upper half over which a tail's edge is smoothed, for less noise.
    tail_width: float = 0.17
    # Coordinates along which a profile's candidates lie; fewer in a large or costly model.
    lines: int = 3
    # Those for a prediction or a comparison, where every parameter is a nuisance.
    free_lines: int = 5
    # Theirs lie at this many cuts, as a profile's go one cut beyond the end of its interval.
    cut_factor: float = 2.0  # moves an end by 0.01, and seeds do by 0.3
    # The constrained estimate's replicates, as a share of those of all other candidates.
    near_share: float = 0.35
    # Where the data sets are listed, nuisance values are plausible down to this share of alpha.
    exact_share: float = 0.1

    # The Monte Carlo error of an end, in standard errors, at which further replicates aim.
    steady_aim: float = 0.032
    # Up to this one, none are added.
    steady: float = 0.037
    # Above this one, an end is moved outwards with a warning. Such errors are known to a tenth.
    unsteady: float = 0.045

    # How far in the root a design point serves: ten times an end's Monte Carlo error.
    reach: float = 0.3  # moves an end by 0.75, and seeds do by 0.2
    # A lower peak with a contour above this, which shows in a 99% region, gets a design point.
    visible_peak: float = 0.01  # moves an end by 0.003, and seeds do by 0.003
    # A guiding design point has so many times fewer replicates; twice that on a gentle profile.
    guiding_share: int = 2  # moves an end by 0.04, and seeds do by 0.07
    # Rounds of new design points at the interval's ends, which move less each time.
    end_rounds: int = 4  # moves an end by 0.001, and seeds do by 0.07
    # A changing distribution cannot be carried outwards, so the cut at alpha over this is tried.
    wider_cut: float = 3.0  # moves an end by 0.004, and seeds do by 0.07
    # The ends run ahead if the outermost design point's contour is this many times alpha.
    ahead_factor: float = 1.3  # no end moved
    # The Monte Carlo errors by which it must exceed that.
    ahead_errors: float = 4.0  # no end moved
    # Point by point, a gap is halved if the contour falls by more, as a normal one about does.
    steep_fall: float = 0.15  # moves an end by 0.01, and seeds do by 0.04
    # The contour is exactly 1 at the estimate, which counts as so many full design points.
    peak_weight: int = 4  # no end moved
    # The root of the inner guiding design points: about the ends of the 60% interval.
    inner_root: float = 0.8  # moves an end by 0.04, and seeds do by 0.07
    # That of the outer ones, for the 99% interval.
    outer_root: float = 2.6  # moves an end by 0.1, and seeds do by 0.07
    # Their spacing where there are atoms, which say little of their neighbours.
    atom_spacing: float = 0.2  # moves an end by 0.02, and seeds do by 0.07

    # The level of the smooth test between samples. A false alarm costs only replicates.
    disagreement: float = 0.01  # no end moved
    # Its polynomials' degree. Three see a change of location, scale and skewness.
    degree: int = 3  # no end moved
    # Ties with the data make an atom from this share: twice the default Monte Carlo error.
    atom_share: float = 0.015  # no end moved
    # Beyond so many of the largest statistics, which are noisy, a scaled χ² tail takes over.
    tail_count: int = 10  # moves an end by 0.03, and seeds do by 0.2
    # The kriging nugget, for one replicate, where design points say little of their neighbours.
    local_nugget: float = 10.0  # moves an end by 0.001, and seeds do by 0.2
    # That of one tail with atoms: a quantile's variance, 4, over that of its drift, 0.01.
    tail_nugget: float = 400.0  # no end moved
    # Design points for each coordinate, where the joint distribution changes.
    points_per_coordinate: int = 16  # moves an end by 0.19, and seeds do by 0.07
    # Their levels are even ones to this power, so two in five are under 0.1, where it matters.
    level_power: float = 2.6
    # The probits by which a blend may be under the exact joint contour: 0.009 at a level of 0.1.
    joint_shortfall: float = 0.05

    # Standard errors to the controls' other points: above rounding, and with light tails.
    control_step: float = 0.3  # moves an end by 0.01, and seeds do by 0.01
    # The first look, which decides on the approximation, has so many times fewer replicates.
    first_share: int = 16  # moves an end by 0.02, and seeds do by 0.01
    # The factor on the Bartlett approximation's variance, for the error of that and of its shape.
    safety: float = 1.25  # moves an end by 0.002, and seeds do by 0.01
    # The share of variance that the controls may leave. A variance of 5 groups leaves about this.
    most_unexplained: float = 0.6  # no end moved
    # The share of free maxima that may be on an edge. Twice as many move a contour by 0.01.
    most_on_edge: float = 0.05  # no end moved
    # The level of the tests of that shape. A false alarm costs only replicates.
    shape_level: float = 0.01  # no end moved

    # Trial refits: enough to meet a fault that one replicate in a hundred has.
    pilot_size: int = 300  # no end moved
    # What stopping early may add to T, over 1 + T. An end moves by a fifth of its noise.
    bias: float = 5e-3  # no end moved
    # What missed peaks may take from the mean of T. An end moves by a sixth of its noise.
    missed: float = 5e-3  # no end moved
    # A rough statistic this close to the observed one, relatively, is fitted again in full.
    near_tie: float = 0.02  # no end moved

    # Rows that are simulated, at most.
    sampled_rows: int = 5  # moves an end by 0.07, and seeds do by 0.1
    # A row this close to a simulated one, in the direction of its error, needs no simulation.
    alike: float = 0.25  # moves an end by 0.007, and seeds do by 0.1
    # How much a unit of root along a profile counts in that distance.
    per_root: float = 0.3  # no end moved
    # A discrete value is not simulated if the best of so many would lead it this rarely.
    negligible: float = 1e-3  # no end moved
    # One whose first contour is over this many times alpha gets only half the replicates.
    clear: float = 2.0  # no end moved
    # From this distance a row leans to the heaviest distribution, and from twice it gets that.
    unlike: float = 0.5  # no end moved


OPTIONS = CalibrationOptions()
