"""Sort a model's variables into parameters, latents, observations and those that play no part."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.compiler.graphs import depends_on, operation
from pymc_im.errors import ModelError
from pymc_im.model.labels import Variables, declaration, names
from pymc_im.model.latents import Sorter, is_discrete, is_missing_outcome
from pymc_im.model.markers import Declared, LeftLimits, RightLimits, is_marked
from pymc_im.model.potentials import sorted_potentials
from pymc_im.upstream.names import Kinds


@dataclass(frozen=True)
class Roles:
    """What each variable is to the fit.

    Attributes
    ----------
    latent, summed
        The continuous latents, and the discrete ones.
    missing
        Stand-ins that PyMC created for missing outcomes.
    imputed
        Such stand-ins that the likelihood uses, as it does a missing covariate.
    limits
        Pairs of a variable's random censoring limits and that variable.
    """

    parameters: Variables
    latent: Variables
    summed: Variables
    observed: Variables
    unused: Variables
    missing: Variables
    imputed: Variables
    penalties: Variables
    losses: Variables
    limits: tuple[tuple[Variable, Variable], ...]

    @property
    def hidden(self) -> Variables:
        """The latents of both kinds."""
        return self.latent + self.summed

    @property
    def sinks(self) -> list[Variable]:
        """The inputs of every term of the likelihood."""
        return _inputs(self.observed + self.hidden + self.losses)

    @property
    def boundary(self) -> list[Variable]:
        """The variables behind which no input of the likelihood lies."""
        return [*self.parameters, *self.hidden, *self.observed, *(v for v, _ in self.limits)]


def _inputs(variables: Iterable[Variable]) -> list[Variable]:
    return [v for variable in variables for v in variable.owner.inputs]


def find_roles(model: Any, settled: Declared | None = None) -> Roles:
    """`settled` roles stand in place of any that were declared."""
    # PyMC 5's `sample_posterior_predictive` can append to the model's own list.
    observed = tuple(rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values)
    declared, free = Declared.of(model), list(model.free_RVs)
    declared = replace(settled, priors=declared.priors) if settled else declared
    penalties, losses = sorted_potentials(model, observed, declared)
    _refuse_minibatch(model, observed, losses)
    sorter = Sorter(model, observed, _inputs(observed + losses), declared)
    used, latent = sorter.sorted()
    for rv in used:
        _require_supported(rv)
    sorter.require_settled()
    parameters, latents = (
        tuple(rv for rv in used if (rv in latent) == flag) for flag in (False, True)
    )
    if not parameters:
        raise ModelError(
            f"The likelihood of {names(observed + losses)} depends on no free variable that is a "
            "parameter, so there is nothing to infer."
        )
    if latents and (losses or depends_on(_inputs(penalties), latents)):
        raise ModelError(
            f"{names(latents)} is latent, and a Loss or Penalty cannot be integrated over it. If "
            f"its distribution is only a prior, call {declaration(parameters=latents)}."
        )
    if losses and (whole := list(filter(is_discrete, parameters))):
        raise ModelError(
            f"{names(whole)} is discrete, and the bootstrap that calibrates a Loss is not valid "
            "for such a parameter. Write a likelihood, or fix it."
        )
    missing = tuple(rv for rv in free if is_missing_outcome(rv, model) and rv not in used)
    imputed = tuple(rv for rv in latents if is_missing_outcome(rv, model))
    unused = tuple(rv for rv in free if rv not in used and rv not in missing)
    if idle := [rv for rv in depends_on(_inputs(penalties), free) if rv not in parameters]:
        raise ModelError(
            f"The Penalty {names(penalties)} involves {names(idle)}, which is not a parameter of "
            "the likelihood. Penalise parameters only, with fixed weights."
        )
    limits = tuple(
        (v, rv)
        for rv in observed
        for v in ancestors(rv.owner.inputs, [*free, *observed])
        if is_marked(v, LeftLimits, RightLimits)
    )
    continuous, summed = (
        tuple(rv for rv in latents if is_discrete(rv) == flag) for flag in (False, True)
    )
    outcomes = observed, unused, missing, imputed
    return Roles(parameters, continuous, summed, *outcomes, penalties, losses, limits)


def _require_supported(rv: Variable) -> None:
    if rv.type.dtype == "float32":
        raise ModelError(
            f"{rv.name} is in single precision, too coarse for likelihood ratios. "
            'Build the model with pytensor.config.floatX = "float64".'
        )


def _refuse_minibatch(model: Any, observed: Variables, losses: Variables) -> None:
    for term in observed + losses:
        graph = ancestors([term, model.rvs_to_values.get(term, term)])
        if any(Kinds.Minibatch in operation(variable) for variable in graph):
            raise ModelError(
                f"{term.name} uses pm.Minibatch or `total_size`, so its likelihood is only an "
                "estimate. Pass the full data."
            )
