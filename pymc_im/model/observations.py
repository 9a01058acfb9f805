"""The observed variables of a model: their data and their log-likelihood terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_im.compiler.graphs import (
    depends_on,
    is_random,
    operation,
    plain,
    rebuild,
    typed_like,
    without_compiler,
)
from pymc_im.compiler.program import evaluate
from pymc_im.errors import ModelError
from pymc_im.model.joint_axes import core_axes, has_ties
from pymc_im.model.labels import names
from pymc_im.model.spatial import icar_normaliser, is_icar
from pymc_im.upstream.names import READS, WRITES
from pymc_im.upstream.private import PartialObservedRV, is_custom


def observed_values(values: Sequence[Variable]) -> list[np.ndarray]:
    return [np.array(value) for value in evaluate(*plain(values, {}))]


@dataclass(frozen=True)
class Gapped:
    """An outcome with missing values: the observed `part`, where it is `seen`, and the `whole`."""

    part: Variable
    seen: np.ndarray
    whole: Variable


def with_gaps(model: Any, name: str) -> Gapped | None:
    """Undo PyMC's split of the outcome `name`, if it has missing values."""
    part = model.named_vars.get(f"{name}_observed")
    if part not in model.observed_RVs or f"{name}_unobserved" not in model.named_vars:
        return None
    node = part.owner
    if isinstance(node.op, PartialObservedRV):
        return Gapped(part, ~np.asarray(evaluate(node.inputs[1])[0], bool), node.inputs[0])
    writes = [v.owner for v in ancestors([model[name]]) if operation(v) in WRITES]
    mask = next(write.inputs[2] for write in writes if write.inputs[1] is part)
    seen = np.asarray(evaluate(mask)[0], bool)

    def unmasked(read: Apply, inputs: list[Any]) -> list[Any] | None:
        is_masked = (
            operation(read.outputs[0]) in READS and getattr(inputs[-1], "dtype", "") == "bool"
        )
        return inputs[:1] if is_masked and inputs[-1].ndim == inputs[0].ndim else None

    known = {rv: rv for rv in (*model.basic_RVs, *model.deterministics)}
    parameters = rebuild(node.op.dist_params(node), known, unmasked)
    return Gapped(
        part, seen, node.op.make_node(node.inputs[0], seen.shape, *parameters).outputs[-1]
    )


def log_density_terms(
    values: Mapping[Variable, Any], replacements: Mapping[Variable, Any]
) -> list[Any]:
    """Return the elementwise log-density of each variable in `values`, given the others."""
    stand_ins = {old: typed_like(old, new) for old, new in replacements.items()}
    rvs = rebuild(list(values), stand_ins)
    given, keys, masks = {}, [], []
    for rv, value in zip(rvs, values.values(), strict=True):
        mask = None
        if isinstance(rv.owner.op, PartialObservedRV) and not set(rv.owner.outputs) <= set(rvs):
            rv, value, mask = fill_missing(rv, value)
        given[rv] = typed_like(rv, value if "int" in rv.type.dtype else value.astype("float64"))
        keys.append(given[rv])
        masks.append(mask)
    try:
        with without_compiler():
            terms = conditional_logp(given, warn_rvs=False)
    except (NotImplementedError, RuntimeError, ValueError) as error:
        remedy = (
            "Give its data and all its inputs the same rows. If pm.set_data has changed some, "
            "restore them; pim.predict takes new values as `data=`."
            if isinstance(error, ValueError)
            else "Give the distribution a `logp`."
        )
        raise ModelError(
            f"PyMC cannot derive the log-density of {names(values)} ({error}). {remedy}"
        ) from error
    for original, rv, key in zip(values, rvs, keys, strict=True):
        if depends_on([terms[key]], filter(is_random, ancestors([terms[key]])), False):
            raise ModelError(
                f"The likelihood of {original.name} is random: it uses a distribution made by "
                "`.dist()` as a value. Give that one a name in the model, as in "
                'pm.Normal("noise", ...), and call pim.declare(latent=["noise"]).'
            )
        if is_icar(rv):
            terms[key] += icar_normaliser(rv, original.name)
    return [
        term if mask is None else term[mask]
        for term, mask in zip(plain([terms[k] for k in keys], {}), masks, strict=True)
    ]


def _missing(rv: Variable) -> tuple[Variable, np.ndarray, np.ndarray]:
    """Return a partly observed variable's whole, its gaps, and those as a row for each draw."""
    whole, mask = rv.owner.inputs
    missing = np.asarray(evaluate(mask)[0], bool)
    rows = missing.reshape(*missing.shape[: whole.ndim - core_axes(whole)], -1)
    return whole, missing, rows


def has_gaps_in_rows(rv: Variable) -> bool:
    """Whether this is part of a multivariate outcome, some row of which is only partly observed."""
    if not isinstance(rv.owner.op, PartialObservedRV):
        return False
    rows = _missing(rv)[2]
    return bool(np.any(rows.any(axis=-1) != rows.all(axis=-1)))


def fill_missing(rv: Variable, value: Any) -> tuple[Variable, Any, Any]:
    """Return the whole distribution, its value padded with valid entries, and the terms to keep."""
    whole, missing, rows = _missing(rv)
    kept = ~rows.all(axis=-1)
    source = np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, 0)
    return whole, value.reshape((-1, *missing.shape[kept.ndim :]))[source], np.nonzero(kept)


def with_imputed(rv: Variable, value: Any, imputed: Any) -> tuple[Variable, Any, Any]:
    """Return the whole distribution, its value with the gaps filled, and the observed places."""
    whole, missing, _ = _missing(rv)
    return whole, interleaved(value, imputed, missing), np.nonzero(~missing)


def interleaved(seen: Any, unseen: Any, missing: np.ndarray) -> Any:
    order = np.argsort(np.argsort(missing.ravel(), kind="stable")).reshape(missing.shape)
    return pt.concatenate([seen, unseen])[order]


def split_at_gaps(whole: Variable, rvs: Sequence[Variable]) -> tuple[Any, list[Variable]]:
    """Return the gaps of a variable, or None, and those of `rvs` that PyMC has split it into."""
    parts = [
        rv for rv in rvs if isinstance(rv.owner.op, PartialObservedRV) and whole in rv.owner.inputs
    ]
    return _missing(parts[0])[1] if parts else None, parts


def require_gaps_kept(model: Any, rv: Variable, values: np.ndarray) -> None:
    """PyMC takes a user's logp to be elementwise, and so drops the rows that are missing."""
    if isinstance(rv.owner.op, PartialObservedRV) or not is_custom(rv.owner.op):
        return
    name = str(rv.name).removesuffix("_observed")
    if with_gaps(model, name) and has_ties(rv, values):
        raise ModelError(
            f"{name} has missing values, and its logp ties each value to others. PyMC closes up "
            "the gaps, which makes it another model. Give its pm.CustomDist a `dist` function."
        )
