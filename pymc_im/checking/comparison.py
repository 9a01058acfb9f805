"""Read two models of the same data, and pilot the statistic that compares them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_im.arrays import Array
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.observed.estimation import require_identified
from pymc_im.engine.replicates.comparison import Comparison, Layout
from pymc_im.engine.replicates.maximiser import PLAIN, THOROUGH
from pymc_im.engine.stages import Stage, watcher
from pymc_im.errors import ModelError, warn
from pymc_im.inference.fitting import front_of
from pymc_im.inference.front import ObservedFit
from pymc_im.likelihoods.build import with_adjustments
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.starts import InitialValues

FAR_APART = 20  # beyond this statistic, the alternative's survey may not have come near the null
ATOM_NUMBERS = 20_000  # simulated values, among which an atom that holds data would show


def linked_models(models: dict[str, Any], initvals: InitialValues) -> list[LinkedModel]:
    starts = _own_starts(models, initvals)
    return [_linked(name, model, starts[name]) for name, model in models.items()]


def _own_starts(models: dict[str, Any], initvals: Any) -> dict[str, Any]:
    for name, model in models.items():
        if not hasattr(model, "free_RVs"):
            raise TypeError(
                f"`{name}` must be a PyMC model, not {type(model).__name__}. Pass the models "
                "themselves, and not their results."
            )
    if not isinstance(initvals, dict):
        return dict.fromkeys(models, initvals)
    named = {getattr(key, "name", key): value for key, value in initvals.items()}
    shared = {key for model in models.values() for key in model.named_vars}
    # A name that neither has goes to both, to be refused there.
    return {
        name: {k: x for k, x in named.items() if k in model.named_vars or k not in shared}
        for name, model in models.items()
    }


def _linked(name: str, model: Any, initvals: InitialValues) -> LinkedModel:
    def checked(linked: LinkedModel) -> LinkedModel:
        linked.require_faithful(linked.probes)
        require_identified(linked.problem)
        return linked

    try:
        linked = with_adjustments(checked, model, initvals)
    except ModelError as error:
        raise ModelError(f"In `{name}`: {error}") from error
    if linked.roles.losses:
        raise ModelError(
            f"`{name}` has a pim.Loss, and so no distribution of the data to compare. Test its "
            'parameters with pim.possibility(..., method="profile").'
        )
    return linked


def _layout(ours: LinkedModel, theirs: LinkedModel) -> Layout:
    """Match each array of data by its values, and by its name where that is the same."""
    unmatched, sources = dict(enumerate(ours.data_values.items())), []
    for variable, values in theirs.data_values.items():
        equal = [k for k, (_, x) in unmatched.items() if np.array_equal(x.ravel(), values.ravel())]
        if not equal:
            break
        sources.append(max(equal, key=lambda k: unmatched[k][0].name == variable.name))
        own, own_values = unmatched.pop(sources[-1])
        if (own_values.dtype.kind == "f") != (values.dtype.kind == "f"):
            raise ModelError(
                f"One model takes {own.name} as discrete and the other as continuous, and a "
                "probability cannot be compared with a density. Use two of one kind."
            )
    if unmatched or len(sources) < len(theirs.outcomes):
        raise ModelError(
            f"The models have different data: `null` observes {ours.data_names}, and `alternative` "
            f"{theirs.data_names}. They must hold the same values in the same order, with the same "
            "rows missing and any random censoring alike. To compare scales, keep the outcome and "
            "change its distribution, as to pm.LogNormal."
        )
    return Layout(tuple(sources), tuple(array[:0] for array in theirs.outcomes))


def piloted_comparison(
    ours: LinkedModel, theirs: LinkedModel, alpha: float
) -> tuple[Comparison, float]:
    """Return the statistic, and its observed value."""
    layout, null = _layout(ours, theirs), _observed_fit("null", ours)
    watcher().began(Stage.PILOT)
    own = null.piloted(alpha)
    if null.estimate.higher_points:
        own = _observed_fit("null", ours, null.estimate.higher_points).maximiser(THOROUGH)
    other = _observed_fit("alternative", theirs)
    _require_same_atoms(ours, own.estimate.z, theirs, other.estimate.z)
    observed = 2 * (other.estimate.max_log_likelihood - own.estimate.max_log_likelihood)
    try:
        if observed >= FAR_APART:
            # One of the null's data sets shows the alternative's edges near those. Past an edge
            # with no bound, as a negative binomial's at the Poisson, climbs meet rounding noise.
            raw = layout(ours.problem.simulate(own.estimate.z, 1, np.random.default_rng(0)))
            with suppress(ModelError):
                other = other.find(theirs.with_outcomes(raw).problem, [other.estimate.z])
        return Comparison.piloted(
            own, other.maximiser(THOROUGH), other.maximiser(PLAIN), layout
        ), observed
    except SimulationError as error:
        raise ModelError(
            f"No data can be simulated at the estimate of `null` ({error}). Simplify it."
        ) from error


def _require_same_atoms(ours: LinkedModel, here: Array, theirs: LinkedModel, there: Array) -> None:
    """Refuse if only one model, at its estimate, ever draws the very values of continuous data."""

    def has_atoms(linked: LinkedModel, z: Array) -> bool:
        size = 1 + ATOM_NUMBERS // linked.outcome_size
        drawn = linked.problem.simulate(z, size, np.random.default_rng(0))
        pairs = zip(drawn, linked.observed_values.values(), strict=False)
        return any(np.any(own == values) for own, values in pairs if values.dtype.kind == "f")

    with suppress(SimulationError):
        if (in_null := has_atoms(ours, here)) != has_atoms(theirs, there):
            raise ModelError(
                f"`{'null' if in_null else 'alternative'}` gives some values of {ours.data_names} "
                "a probability, as at a censoring limit, and the other model a density. The "
                "comparison would depend on the units. Censor both alike."
            )


def _observed_fit(name: str, linked: LinkedModel, starts: Sequence[Array] = ()) -> ObservedFit:
    try:
        fit = front_of(linked.problem).find(linked.problem, starts)
    except ModelError as error:
        raise ModelError(f"In `{name}`: {error}") from error
    if not fit.converged:
        warn(
            f"The search for the maximum of `{name}` did not converge, so the p-value may be "
            "wrong. Pass `initvals` near the maximum, or reparametrise the model."
        )
    return fit
