"""Sort a model's Potentials, and refuse those that cannot be calibrated."""

from typing import Any

from pymc_im.errors import FREQUENCY_WEIGHTS, ModelError
from pymc_im.model.labels import Variables, declaration, names
from pymc_im.model.markers import Declared, LossTerm, PenaltyTerm, is_marked
from pymc_im.model.replacements import censoring_calls


def sorted_potentials(
    model: Any, observed: Variables, declared: Declared
) -> tuple[Variables, Variables]:
    """Return the penalties and the losses, and refuse any other Potential that is kept."""
    kept = [potential for potential in model.potentials if potential.name not in declared.priors]
    penalties, losses = (
        tuple(p for p in kept if is_marked(p, kind)) for kind in (PenaltyTerm, LossTerm)
    )
    if unknown := [potential for potential in kept if potential not in penalties + losses]:
        if calls := censoring_calls(model, unknown):
            raise ModelError("\n\n".join(calls))
        raise ModelError(
            f"The Potential {names(unknown)} cannot be simulated, so it cannot be calibrated. If "
            f"it is a prior, drop it with {declaration(priors=unknown)}. If it is a "
            "constraint or outside knowledge that the fit needs, write it as an observed "
            'measurement, such as pm.Normal("measured", value, error, observed=3.0). If it is a '
            "likelihood, write it as a pm.CustomDist with `logp` and `random`. For censored "
            "rows, use pm.Censored, pim.RandomCensored or pim.IntervalCensored. See also "
            f"pim.Penalty and pim.Loss. {FREQUENCY_WEIGHTS}"
        )
    if not observed and not losses:
        raise ModelError(
            "The model has no observed variable, so there is no likelihood. Pass `observed=` to "
            "one."
        )
    if losses and len(losses + observed) > 1:
        raise ModelError(
            "A Loss must be the model's only term for the data, but there are "
            f"{names(losses + observed)}, so it is unclear how to resample. Add losses of the "
            "same rows together, and concatenate those of different rows."
        )
    return penalties, losses
