"""Sort a model's variables into parameters, observations and those that play no part."""

from dataclasses import dataclass
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_im.errors import ModelError, listed
from pymc_im.model.graphs import depends_on


@dataclass(frozen=True)
class Roles:
    parameters: tuple[Variable, ...]
    observed: tuple[Variable, ...]
    unused: tuple[Variable, ...]
    missing: tuple[Variable, ...]
    """Stand-ins that PyMC created for missing outcomes."""


def names(variables: Any) -> str:
    return listed(str(variable.name) for variable in variables)


def find_roles(model: Any) -> Roles:
    # PyMC 5's `sample_posterior_predictive` can append to the model's own list.
    observed = tuple(rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values)
    if not observed:
        raise ModelError(
            "The model has no observed variable, so there is no likelihood. Pass `observed=` to one."
        )
    if model.potentials:
        raise ModelError(
            f"The Potential {names(model.potentials)} cannot be simulated, so it cannot be calibrated. "
            "Remove it if it is a prior, or write it as a pm.CustomDist with `logp` and `random`."
        )
    _refuse_minibatch(model, observed)
    free = list(model.free_RVs)
    used = depends_on([v for rv in observed for v in rv.owner.inputs], free)
    missing = tuple(rv for rv in free if _is_missing_outcome(rv, model) and rv not in used)
    for rv in used:
        parents = depends_on(rv.owner.inputs, free)
        if parents:
            raise ModelError(f"{rv.name} is latent: its distribution depends on {names(parents)}.")
        _require_continuous(rv)
    if not used:
        raise ModelError(
            f"The likelihood of {names(observed)} depends on no free variable, so there is nothing to infer."
        )
    return Roles(
        tuple(used),
        observed,
        tuple(rv for rv in free if rv not in used and rv not in missing),
        missing,
    )


def _is_missing_outcome(rv: Variable, model: Any) -> bool:
    name = str(rv.name)
    return (
        name.endswith("_unobserved")
        and name.removesuffix("unobserved") + "observed" in model.named_vars
    )


def _require_continuous(rv: Variable) -> None:
    if rv.type.dtype == "float32":
        raise ModelError(
            f"{rv.name} is in single precision, too coarse for likelihood ratios. "
            'Build the model with pytensor.config.floatX = "float64".'
        )
    if rv.type.dtype != "float64":
        raise ModelError(
            f"{rv.name} is discrete, and only continuous parameters can be fitted. Sum it out with "
            "pm.Mixture, fix it at a known value, or use a continuous stand-in."
        )


def _refuse_minibatch(model: Any, observed: tuple[Variable, ...]) -> None:
    for rv in observed:
        graph = ancestors([rv, model.rvs_to_values[rv]])
        if any(v.owner is not None and "Minibatch" in type(v.owner.op).__name__ for v in graph):
            raise ModelError(
                f"{rv.name} uses pm.Minibatch or `total_size`, so its likelihood is only an estimate. "
                "Pass the full data."
            )
