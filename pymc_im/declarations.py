"""What a user can declare inside a model. `pm.sample` still runs on a model that has them."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.compiler.graphs import as_tensor
from pymc_im.compiler.program import evaluate
from pymc_im.errors import listed
from pymc_im.model.markers import (
    CensoredAtRandomRV,
    Declared,
    LeftCensoredRV,
    LeftLimits,
    LossTerm,
    PenaltyTerm,
    RightLimits,
)
from pymc_im.settings import one_of

Names: TypeAlias = str | Variable | Iterable[str | Variable]


def _marked(kind: type, function: Callable[..., Any], *arguments: Any) -> Any:
    inner = [argument.type() for argument in arguments]
    return kind(inner, [function(*inner)], inline=True)(*arguments)


def _tensor(value: Any) -> Any:
    if isinstance(value, Variable):
        return pt.cast(as_tensor(value), "float64")
    return pt.constant(np.array(value, float))


def Penalty(name: str, var: Any, *, l1: Any = 0, l2: Any = 0) -> Any:
    """Subtract ``l1 * |var| + l2 * var**2 / 2``, summed over `var`, from the log-likelihood.

    The data and every replicate get the same penalty, so the exact contour stays valid at any
    sample size, provided the weights were not chosen from the data. For `pm.sample` it is the
    matching Laplace or normal prior, on top of the variable's own.

    Parameters
    ----------
    name : str
    var : tensor
        A parameter, part of one, or an expression of them. Under `l1`, elements of a parameter
        are estimated at exactly zero; other expressions, such as differences, only near zero.
    l1, l2 : float, array or pm.Data
        Non-negative weights, which broadcast to `var`.

    Returns
    -------
    The Potential that holds the penalty.
    """
    if not isinstance(var, Variable):
        raise TypeError(
            f"The `var` of the Penalty {name} must be a variable of the model, not {var!r}."
        )
    for label, weight in (("l1", l1), ("l2", l2)):
        if not isinstance(weight, Variable) and not np.all(
            (np.asarray(weight) >= 0) & np.isfinite(weight)
        ):
            raise ValueError(f"`{label}` of the Penalty {name} must be finite and not negative.")

    def term(value: Any, lasso: Any, ridge: Any) -> Any:
        return -pt.sum(lasso * pt.abs(value) + ridge * value**2 / 2)

    return pm.Potential(name, _marked(PenaltyTerm, term, *map(_tensor, (var, l1, l2))))


def Loss(name: str, per_row_loss: Any) -> Any:
    """Infer the minimiser of an expected loss, with no model for the data.

    `fit_im` compares the empirical risk with its minimum, and calibrates by the bootstrap over
    rows. The rows must be independent draws from one distribution. Validity is asymptotic, and
    the result says so. For `pm.sample` this gives a Gibbs posterior with learning rate one.

    Parameters
    ----------
    name : str
    per_row_loss : tensor
        The loss of each row, not summed, smooth or not: see `pymc_im.losses`. Any further axes
        are summed within each row.

    Returns
    -------
    The Potential that holds minus the total loss.
    """
    if not isinstance(per_row_loss, Variable) or per_row_loss.type.ndim == 0:
        raise ValueError(
            f"The Loss {name} needs an expression with one value for each row, so that rows can be "
            "resampled. Do not sum or average it."
        )
    return pm.Potential(name, _marked(LossTerm, lambda loss: -loss.sum(), _tensor(per_row_loss)))


def RandomCensored(
    name: str, dist: Any, *, censored: Any, side: str, observed: Any, dims: Any = None
) -> Any:
    """Observe a variable whose censoring limits are random, and known only where they were hit.

    Replicates draw their limits from the Kaplan-Meier estimate of the censoring distribution. That
    distribution must be the same for all rows, and independent of the outcome. As it is estimated,
    validity is approximate in small samples. For `pm.sample` this is the usual censored likelihood.

    Parameters
    ----------
    name : str
    dist : tensor
        The uncensored distribution, such as ``pm.Weibull.dist(shape, scale)``.
    censored : array of bool, or pm.Data
        True where the row is censored. This is the opposite of an event indicator.
    side : {"left", "right"}
        ``"left"`` if censored values lie below their limits, ``"right"`` if above.
    observed : array or pm.Data
        The value of each row, which for a censored row is its limit.
    dims : str, optional

    Returns
    -------
    The observed variable.
    """
    left = one_of("side", side, "left", "right") == "left"
    values, flags = _tensor(observed), _tensor(censored)
    data, marks = map(np.asarray, evaluate(values, flags))
    if data.ndim != 1 or marks.shape != data.shape:
        raise ValueError(
            f"`observed` and `censored` of {name} must be vectors of one length, not of shapes "
            f"{data.shape} and {marks.shape}."
        )
    if not np.isin(marks, (0, 1)).all() or not np.isfinite(data).all():
        raise ValueError(
            f"`censored` of {name} must hold only True and False, and `observed` only finite "
            "values. Remove rows with missing entries, and recode any other status."
        )
    kind, never = (LeftLimits, -np.inf) if left else (RightLimits, np.inf)
    limits = _marked(kind, lambda value, flag: pt.switch(flag, value, never), values, flags)
    bounds = {"lower": limits if left else None, "upper": None if left else limits}
    node = pm.Censored.dist(dist, **bounds, shape=values.shape).owner
    kind = LeftCensoredRV if left else CensoredAtRandomRV
    op = kind(node.op.inner_inputs, node.op.inner_outputs)
    observed = observed if isinstance(observed, Variable) else data
    return pm.modelcontext(None).register_rv(op(*node.inputs), name, observed=observed, dims=dims)


def IntervalCensored(
    name: str, dist: Any, *, visits: Any, lower: Any, upper: Any, dims: Any = None
) -> Any:
    """Observe only between which two visits each event fell.

    Replicates keep the schedule, so the guarantee is the usual one, provided that it was fixed
    without regard to the events. For `pm.sample` this is the usual interval-censored likelihood.

    Parameters
    ----------
    name : str
    dist : tensor
        The event time's distribution, such as ``pm.Weibull.dist(shape, scale)``. It needs a logcdf.
    visits : array
        The times of the visits: one list for all rows, or a row of times for each, with NaN for a
        visit that was not made. Include those that were planned for after the event.
    lower, upper : array
        For each row, the last visit before the event and the first at or after it. Where there is
        none, give NaN, or for `lower` any time before the first visit, and for `upper` infinity.
    dims : str, optional

    Returns
    -------
    The observed variable. Its value is the number of visits before the event.
    """
    times, lower, upper = (np.array(x, float) for x in (visits, lower, upper))
    if (
        lower.ndim != 1
        or upper.shape != lower.shape
        or not times.size
        or times.shape[:-1] not in ((), lower.shape)
        or not times.ndim
    ):
        raise ValueError(
            f"`lower` and `upper` of {name} must be vectors of one length, and `visits` a vector "
            f"or have a row for each. Their shapes are {lower.shape}, {upper.shape} and "
            f"{times.shape}."
        )
    # A visit that was not made repeats the last, and so ends an interval of no length.
    times = np.fmax.accumulate(np.sort(np.where(np.isfinite(times), times, np.nan)), axis=-1)
    before = np.count_nonzero(times <= lower[:, None], axis=1)
    by_row = np.broadcast_to(times, (len(lower), times.shape[-1]))
    edges = np.pad(by_row, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    last, following = (edges[np.arange(len(lower)), before + k] for k in (0, 1))
    is_next = following == np.nan_to_num(upper, nan=np.inf, posinf=np.inf)
    is_right = ((last == lower) | (before == 0)) & is_next
    if not is_right.all():
        row = int(np.argmin(is_right))
        raise ValueError(
            f"In row {row} of {name}, {lower[row]:g} and {upper[row]:g} are not two visits in a "
            "row. Give each row its own `visits`, with NaN for those that were missed."
        )
    reached = pt.exp(pm.logcdf(dist, np.atleast_2d(times).T)).T
    bounds = pt.concatenate(
        [pt.zeros_like(reached[:, :1]), reached, pt.ones_like(reached[:, :1])], axis=1
    )
    return pm.Categorical(
        name, p=pt.maximum(bounds[:, 1:] - bounds[:, :-1], 0), observed=before, dims=dims
    )


def declare(
    *, latent: Names = (), parameters: Names = (), priors: Names = (), model: Any = None
) -> None:
    """Override the roles that `fit_im` infers. It has no effect on `pm.sample`.

    The guarantee is for the model with these roles. Calls add up, and a later one wins.

    Parameters
    ----------
    latent : variables or names
        Random effects: their distribution is part of the model, they are integrated out, and
        each replicate draws them anew.
    parameters : variables or names
        Fixed unknowns: their distribution is a prior, and is ignored.
    priors : variables or names
        Potentials that are priors, and are dropped.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    """
    model = pm.modelcontext(model)
    random, fixed = (
        _resolved(model, given, model.free_RVs, "free variable") for given in (latent, parameters)
    )
    dropped = _resolved(model, priors, model.potentials, "Potential")
    if random & fixed:
        raise ValueError(f"{listed(sorted(random & fixed))} cannot be both latent and a parameter.")
    old = Declared.of(model)
    new = Declared(
        old.latent - fixed | random, old.parameters - random | fixed, old.priors | dropped
    )
    new.attach(model)


def _resolved(model: Any, given: Names, candidates: list[Variable], kind: str) -> frozenset[str]:
    known, names = [str(variable.name) for variable in candidates], []
    for item in [given] if isinstance(given, str | Variable) else given:
        name = str(item.name if isinstance(item, Variable) else item)
        name = name if name in known else model.name_for(name)
        if name not in known:
            raise ValueError(
                f"{name} is not a {kind} of this model. Choose from: {listed(known) or 'none'}."
            )
        names.append(name)
    return frozenset(names)
