"""The work on each data set of a calibration study."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_im.arrays import Array
from pymc_im.bayes.nuts import Nuts
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.replicates.simulation import Resources, stream
from pymc_im.expressions.features import Element, Expression
from pymc_im.inference.fitting import Inference, infer
from pymc_im.inference.front import IM
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.queries.hypotheses import Claim
from pymc_im.settings import Settings


@dataclass(frozen=True)
class Hypothesis:
    expression: Expression
    claim: Claim


@dataclass
class Record:
    """One data set's results. What failed stays NaN, and `failures` says why."""

    possibility: Array
    posterior_probability: Array
    intervals: dict[str, Array] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    contour: float = np.nan
    failed_share: float = 0.0
    unverified: bool = False
    divergences: int = 0


@dataclass(frozen=True)
class Study:
    """All that a worker needs. `truth` is in the problem's coordinates."""

    linked: LinkedModel
    truth: Array
    elements: list[Element]
    hypotheses: list[Hypothesis]
    settings: Settings
    nuts: Nuts | None
    tails: str
    method: str

    @property
    def _quantiles(self) -> Array:
        """Where the ends lie in a posterior, or in Wald's normal distribution."""
        alpha = self.settings.alpha
        one_sided = {"upper": [0, 1 - alpha], "lower": [alpha, 1]}
        return np.array(one_sided.get(self.tails, [alpha / 2, 1 - alpha / 2]))

    def run(self, numbers: Sequence[int]) -> list[Record]:
        return [self._one(number) for number in numbers]

    def _one(self, number: int) -> Record:
        data_rng, im_rng, nuts_rng = np.random.default_rng(
            stream(self.settings.seed, f"dataset {number}")
        ).spawn(3)
        record = Record(*np.full((2, len(self.hypotheses)), np.nan))
        try:
            linked = self.linked.with_outcomes(
                self.linked.problem.simulate(self.truth, 1, data_rng)
            )
        except SimulationError as error:
            record.failures = dict.fromkeys(
                ("im", "bayes")[: 1 + bool(self.nuts)], f"No data: {error}"
            )
            return record
        fits: list[tuple[str, Callable[..., None], Any]] = [("im", self._im, im_rng)]
        for method, fit, rng in fits + [("bayes", self._bayes, nuts_rng)] * bool(self.nuts):
            try:
                fit(linked, record, rng)
            # Whatever a sampler or a user's Op raises on one data set must not lose the others.
            except Exception as error:
                record.failures[method] = f"{type(error).__name__}: {error}"
        return record

    def _im(self, linked: LinkedModel, record: Record, rng: np.random.Generator) -> None:
        settings = replace(self.settings, seed=int(rng.integers(2**63)))
        inference = infer(linked.settled, linked.space, self.elements, settings, Resources())
        approximation, alpha = inference.approximation, settings.alpha
        claims = (hypothesis.claim for hypothesis in self.hypotheses)
        record.possibility = np.array([self._possibility(inference, settings, c) for c in claims])
        truth = inference.estimate.chart.from_z(self.truth[None])
        record.contour = float(approximation.contour(truth)[0])
        record.failed_share = inference.simulation.failed / max(inference.simulation.replicates, 1)
        marginals = [m.with_tails(self.tails) for m in inference.marginals]
        large_sample = [(m.wilks or m).with_tails(self.tails) for m in inference.marginals]
        intervals = {
            "im": [m.interval(alpha) for m in marginals],
            "wilks": [m.interval(alpha) for m in large_sample],
            "wald": [m.mle + ndtri(self._quantiles) * m.se for m in marginals],
        }
        record.intervals.update(
            {name: np.reshape(ends, (-1, 2)) for name, ends in intervals.items()}
        )
        if not inference.fit.converged or approximation.concerns:
            record.failures["im"] = "The search for the maximum, or the tuning, did not converge."
        record.unverified = any(m.unverified(alpha) for m in marginals)

    def _possibility(self, inference: Inference, settings: Settings, claim: Claim) -> float:
        fit, joint = inference.fit, inference.approximation

        def profile(feature: Element) -> Marginal:
            constraints = [fit.constraint(feature)]
            procedures = fit.marginals(constraints, settings, joint)
            return inference.simulate(procedures, constraints)[0].with_tails(self.tails)

        return claim.possibility(fit, IM(joint, settings, inference.simulate), profile).value

    def _bayes(self, linked: LinkedModel, record: Record, rng: np.random.Generator) -> None:
        assert self.nuts is not None
        draws, record.divergences = self.nuts.sample(list(linked.data_values.values()), rng)
        z = linked.space.whole.coordinates(draws, check=False)
        record.posterior_probability = np.array([h.expression(z).mean() for h in self.hypotheses])
        ends = np.reshape([np.quantile(e(z), self._quantiles) for e in self.elements], (-1, 2))
        has_limit = (self._quantiles > 0) & (self._quantiles < 1)
        record.intervals["bayes"] = np.where(has_limit, ends, [-np.inf, np.inf])
