"""Reunite a result with its model."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable

from pymc_im.arrays import Array
from pymc_im.concerns.fitting import refit_concerns
from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.engine.geometry.constraints import Constraint
from pymc_im.engine.geometry.surface import CAP_STRAIN
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.identification import is_identified, telling_values
from pymc_im.engine.observed.probing import same_values
from pymc_im.engine.replicates.simulation import Procedure, Simulation
from pymc_im.engine.replicates.statistic import LikelihoodRatio, Statistic
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.errors import ModelError, listed, warn
from pymc_im.expressions.features import Element, Features
from pymc_im.expressions.points import points_to_coordinates
from pymc_im.inference.fitting import front_of
from pymc_im.inference.front import IM
from pymc_im.inference.marginals import unidentified
from pymc_im.likelihoods.build import link_model
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.progress.bar import replicate_bar
from pymc_im.queries.edits import is_edited
from pymc_im.result.containers import group
from pymc_im.result.saved import Saved
from pymc_im.result.upgrade import adjustments_of
from pymc_im.settings import RandomSeed, resources_from, seed_from

SAME_LIKELIHOOD = 1e-7, 1e-4  # relative and absolute: machines and versions round differently


class Fitted:
    """A tuned IM with its likelihood, ready for queries. `Access` opens one."""

    def __init__(self, idata: Any, access: "Access") -> None:
        """Check that the model is the one that was fitted."""
        saved = Saved(idata)
        try:
            model = pm.modelcontext(access.model)
        except TypeError as error:
            raise TypeError(
                "This needs the likelihood: pass `model=`, or call it inside `with model:`."
            ) from error
        _require_same_data(saved, model)
        linked = self.linked = link_model(model, None, adjustments_of(saved.attrs))
        self.features, self.problem = Features(model, linked), linked.problem
        estimate = _recognised(saved, linked)
        self.settings, self.resources = saved.settings, access.resources
        if access.random_seed is not None:
            self.settings = replace(self.settings, seed=seed_from(access.random_seed))
        self.fit, self.approximation = front_of(self.problem).restored(
            estimate, self.settings.family, linked.space, saved.state
        )
        self.estimate, self.maximiser = self.fit.estimate, self.fit.maximiser(saved.strategy)
        self.fit.strategy = saved.strategy
        if "listed" in saved.im:
            self.approximation = self.fit.sharpened(self.approximation)
        self._saved = saved
        self.im = IM(self.approximation, self.settings, self.simulate)

    def points(self, point: Any) -> tuple[Array, Array, tuple[int, ...]]:
        """Return a point's rows in working coordinates, which were possible, and its shape."""
        z, batch = points_to_coordinates(
            self.linked.space, point, self.features.model, self.estimate.z
        )
        inside = ~np.isnan(z).any(axis=1) & self.problem.coordinates.allows(np.nan_to_num(z))
        return self.estimate.chart.from_z(z[inside]), inside, batch

    def beyond_caps(self, points: Array, contour: Array) -> Array:
        """Where a sum stops too soon, give the greatest contour known near any such point."""
        surface = self.estimate.surface
        if not (short := surface.is_cut_short(points)).any():
            return contour
        known = self.estimate.known_points
        statistics = self.estimate.statistic(known)
        if not (beyond := statistics[surface.is_cut_short(known)]).size:
            return contour
        known = known[statistics >= beyond.min() - CAP_STRAIN]
        warn(
            f"At {np.count_nonzero(short):,} of these points, a latent count is too large to be "
            "summed out in full. The contour there is only an upper bound."
        )
        return np.where(short, np.fmax(contour, self.approximation.contour(known).max()), contour)

    def simulate(
        self, procedures: Sequence[Procedure[Any]], constraints: Sequence[Constraint] = ()
    ) -> list[Any]:
        return self.run(LikelihoodRatio(self.maximiser, constraints), procedures)

    def run(self, statistic: Statistic, procedures: Sequence[Procedure[Any]]) -> list[Any]:
        simulation = Simulation(self.resources)
        results = simulation.run(statistic, procedures)
        for concern in refit_concerns(simulation, self.linked):
            warn(concern)
        return results

    @cached_property
    def _stored(self) -> list[tuple[Marginal, Array]]:
        """The marginals of variables that the model still has, and their values at the probes."""
        features, entries = self.features, self._saved.marginals
        kept = {e.variable for e in entries} & set(features.named)
        kept = {name for name in kept if not is_edited(self._saved, features.model, name)}
        elements = {name: features.elements(name) for name in kept}
        return [
            (e.marginal, telling_values(self.problem, elements[e.variable][e.index], self.probes))
            for e in entries
            if e.variable in kept
        ]

    @cached_property
    def probes(self) -> Array:
        return self.estimate.chart.to_z(self.fit.probe_points)

    def profiles(self, features: Sequence[Element], tails: str = "likelihood") -> list[Marginal]:
        """Return profile marginals: the stored one for a feature that has it, else a new one."""
        known: dict[int, Marginal] = {}
        for index, feature in enumerate(features):
            feature.require_continuous(self.estimate)
            values = telling_values(self.problem, feature, self.probes)
            for marginal, stored in self._stored:
                if same_values(values, stored) and marginal.has(tails):
                    known[index] = marginal
        new = [index for index in range(len(features)) if index not in known]
        known.update(
            zip(new, self._simulated([features[index] for index in new], tails), strict=True)
        )
        return [known[index].with_tails(tails) for index in range(len(features))]

    def joint_marginal(self, element: Element) -> Marginal:
        element.require_continuous(self.estimate)
        if not is_identified(self.problem, element):
            return unidentified(self.estimate, element)
        return self.fit.joint_marginal(self.approximation, element, self.settings.alpha)

    def _simulated(self, features: Sequence[Element], tails: str) -> list[Marginal]:
        constraints = list(map(self.fit.constraint, features))
        # Before format 4, the joint contour kept no tails.
        serves = tails == "likelihood" or self.approximation.line_tails is not None
        joint = self.approximation if serves else None
        procedures = self.fit.marginals(constraints, self.settings, joint)
        return self.simulate(procedures, constraints)


class Access:
    """What a query needs to reach the likelihood. With no seed, the fit's own is used."""

    def __init__(
        self,
        model: Any,
        random_seed: RandomSeed = None,
        cores: int | None = None,
        executor: Executor | None = None,
        progressbar: bool = False,
    ) -> None:
        self.model, self.random_seed, self.progressbar = model, random_seed, progressbar
        self.resources = resources_from(cores, executor)

    @contextmanager
    def opened(self, idata: Any) -> Iterator[Fitted]:
        with replicate_bar(self.progressbar), quiet_numerics():
            yield Fitted(idata, self)


def _require_same_data(saved: Saved, model: Any) -> None:
    constant, changed = group(saved.idata, "constant_data"), []
    for name in () if constant is None else constant.data_vars:
        variable = model.named_vars.get(name)
        if isinstance(variable, SharedVariable):
            assert constant is not None
            if not np.array_equal(
                constant[name].to_numpy().ravel(),
                np.ravel(variable.get_value(borrow=True)),
                equal_nan=True,
            ):
                changed.append(str(name))
    if changed:
        raise _changed(listed(changed))


def _changed(what: str) -> ModelError:
    return ModelError(
        f"The data changed since this result was fitted: {what} now holds other values. Restore "
        "them with pm.set_data, pass the model that was fitted, or fit again. To predict at new "
        "values, leave the fitted ones in the model, and pass the new ones as `data=` to "
        "pim.predict."
    )


def _recognised(saved: Saved, linked: LinkedModel) -> Estimate:
    """Return the saved estimate, if the likelihood is the one that was fitted."""
    fitted = list(saved.parameters.items())
    present = [(block.name, block.shape) for block in linked.space.blocks]
    if fitted != present or linked.problem.dimension != saved.im.sizes["coordinate"]:
        now, then = (listed(f"{n}{list(s) or ''}" for n, s in both) for both in (present, fitted))
        reason = f"its parameters are {now}, not {then}"
    elif linked.digest != saved.attrs["data_digest"]:
        raise _changed(linked.data_names)
    else:
        estimate = saved.estimate(linked.problem)
        expected = saved.im["probe_log_likelihood"].to_numpy()
        heights = estimate.surface.value(saved.im["probe_points"].to_numpy())
        # The first probe can lie on a support boundary, where rounding decides between finite and
        # not.
        if np.isclose(heights, expected, *SAME_LIKELIHOOD)[1 - estimate.regular :].all():
            return estimate
        reason = "its likelihood, its inputs or the support of a prior differ, or the data changed"
    raise ModelError(
        f"This is a different model from the one that was fitted: {reason}. Pass that model, or "
        "fit again."
    )
