"""The one nuisance rule: simulate a statistic at its least favourable plausible nuisance value.

Validity needs the supremum of the p-value over the nuisance parameters. In the spirit of Berger
and Boos (1994), it is taken over those that the data leave plausible; here, over two of them.

1. Simulate half of the replicates at the constrained estimate.
2. Simulate the other half at a proposal on the edge of the plausible set. `bootstrap.py` proposes
   one for a profile, and `halving.py` for a prediction or a comparison.
3. If the halves agree, pool them, since the larger of two noisy values is biased. If not, keep the
   heavier, and simulate another half beside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pymc_im.arrays import Array
from pymc_im.engine.calibration.null import DesignPoint
from pymc_im.engine.calibration.samples import Sample
from pymc_im.engine.options import OPTIONS
from pymc_im.engine.replicates.simulation import Procedure

LEAST_WIDTH = 1e-3  # of the smoothing, in the root
FEWEST_TO_SPLIT = 20  # fewer replicates show no direction, so all go to the constrained estimate
TELLING_QUANTILES = 0.5, 0.96  # beyond these, too few replicates lie on one side to tell apart
FAILED_STATISTIC = 1e6  # a finite stand-in for a failed refit
NO_SPREAD = 1e-4  # weights that vary less are constant


@dataclass(frozen=True)
class NullSample:
    """The signed roots that were `kept`, and the `roots` at each nuisance value that was tried.

    `gain` is that of the sample at the constrained estimate.
    """

    kept: Array
    roots: tuple[Array, ...]
    gain: float = 0.0

    @property
    def statistics(self) -> Array:
        return self.kept**2

    def at(
        self, position: Array, observed: float, sign: float = 1.0, pointwise: bool = False
    ) -> DesignPoint:
        return DesignPoint(
            position, self.statistics, observed, pointwise, self.roots, sign, self.gain
        )


def least_favourable(
    measure: Callable[[dict[int, Array], int, Sequence[Sample]], Procedure[list[Sample]]],
    near: Sequence[Array],
    propose: Callable[[list[Sample]], Sequence[Array]] | None,
    choose: Callable[[int, Array, Array], list[int]],
    size: int,
) -> Procedure[list[NullSample]]:
    """Return a sample worth `size` replicates or more, for each of some hypotheses.

    Parameters
    ----------
    measure
        Simulates so many at each numbered hypothesis's parameters, given any samples like those.
    near
        Each hypothesis's constrained estimate.
    propose
        Gives each another plausible parameter, from the samples at `near`. None means plug-in.
    choose
        Applies `heavier` to one hypothesis's two samples of roots.
    """
    half = -(-size // 2) if propose else size
    inner = yield from measure(dict(enumerate(near)), half, ())
    if propose is None:
        return [NullSample(sample.roots, (sample.roots,), sample.gain) for sample in inner]
    edges = propose(inner)
    outer = yield from measure(dict(enumerate(edges)), half, inner)
    pairs = [[a.roots, b.roots] for a, b in zip(inner, outer, strict=True)]
    chosen = [choose(k, *pair) for k, pair in enumerate(pairs)]
    # Fresh replicates dilute the bias of that choice, unless it was between precise samples.
    short = {
        k: (near, edges)[own[0]][k]
        for k, own in enumerate(chosen)
        if len(own) == 1 and len(pairs[k][own[0]]) < 2 * size
    }
    extra = (yield from measure(short, half, [outer[k] for k in short])) if short else []
    for k, sample in zip(short, extra, strict=True):
        pairs[k][chosen[k][0]] = np.r_[pairs[k][chosen[k][0]], sample.roots]
    return [
        NullSample(np.concatenate([pair[place] for place in own]), tuple(pair), sample.gain)
        for pair, own, sample in zip(pairs, chosen, inner, strict=True)
    ]


def heavier(near: Array, far: Array, observed: float) -> list[int]:
    """Return which of two samples to keep: the one with the heavier tail, or both if they agree."""
    behind, ahead = np.split(tail_weight(np.r_[near, far], observed), [len(near)])
    lead = (ahead.mean() - behind.mean()) / np.sqrt(1 / len(near) + 1 / len(far))
    if lead >= OPTIONS.evidence_for_edge:
        return [1]
    return [0] if lead <= -OPTIONS.evidence_for_estimate else [0, 1]


def tail_weight(statistics: Array, observed: float) -> Array:
    """Return a standardised, smooth version of whether each statistic exceeds the observed one."""
    roots = np.sqrt(np.minimum(statistics, FAILED_STATISTIC))
    middle = np.clip(np.sqrt(observed), *np.quantile(roots, TELLING_QUANTILES))
    weight = expit((roots - middle) / (OPTIONS.tail_width * middle + LEAST_WIDTH))
    spread = weight.std()
    return (weight - weight.mean()) / spread if spread > NO_SPREAD else np.zeros(len(weight))
