"""Find the input or the outcome that keeps a likelihood from being finite."""

from collections.abc import Mapping

import numpy as np
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.program import batched_program
from pymc_im.errors import ModelError, listed
from pymc_im.likelihoods.compiled import CompiledModel
from pymc_im.model.data_checks import covariates, describe, fixed_inputs
from pymc_im.model.labels import names
from pymc_im.model.roles import Roles


def require_finite_inputs(roles: Roles) -> None:
    # Other infinite inputs may be limits or masks, and are blamed only if nothing can be fitted.
    suspects = [(v, x, np.isnan(x)) for v, x in fixed_inputs(roles.sinks, roles.boundary)]
    suspects += [(v, x, ~np.isfinite(x)) for v, x in covariates(roles.sinks, roles.boundary)]
    for variable, value, bad in suspects:
        if value.size > 1 and bad.any():
            raise ModelError(_not_finite(roles, variable, value, bad))


def _not_finite(roles: Roles, variable: Variable, value: Array, bad: Array) -> str:
    rows = np.unique(np.nonzero(np.squeeze(bad))[0])
    return (
        f"In the likelihood of {names(roles.observed + roles.losses)}, "
        f"{describe(variable, value)} holds NaN or infinite values, in row "
        f"{listed(map(str, rows), 5)}. Remove those rows or fill them in."
    )


def explain_impossible(
    compiled: CompiledModel,
    fixed: Mapping[Variable, Array],
    data: Mapping[Variable, Array],
    tried: Array,
) -> str:
    roles, space = compiled.roles, compiled.space
    for variable, value in fixed_inputs(roles.sinks, roles.boundary):
        if value.size > 1 and np.isinf(value).any() and np.isfinite(value).any():
            return _not_finite(roles, variable, value, np.isinf(value))
    given = {**fixed, **{compiled.outcomes[v]: value for v, value in data.items()}}
    terms = batched_program(space.inputs, compiled.elementwise, given)(*space.split(tried))
    for rv, term in zip(roles.observed, terms, strict=False):
        never = ~np.isfinite(term).any(axis=0)
        if never.any():
            first = tuple(np.argwhere(np.atleast_1d(never))[0])[: never.ndim]
            place = f" at index {', '.join(map(str, first))}" if first else ""
            return (
                f"The data of {rv.name} are outside its support: the value "
                f"{data[rv][first]}{place} has probability zero at every parameter tried. Correct "
                "the data or choose another distribution; if the value is possible, pass "
                "`initvals` at which it is."
            )
    mode = f", and {names(roles.latent)} has a smooth mode" if roles.latent else ""
    return (
        f"The log-likelihood of {names(roles.observed + roles.losses)} is not finite at any "
        f"starting point tried. Pass `initvals` at which all the data are possible{mode}."
    )
