"""Find the marginals that a query names: in the result if they are stored, else from the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_im.engine.calibration.marginals import TAILS, Marginal
from pymc_im.errors import listed
from pymc_im.expressions.features import FeatureLike, not_a_scalar
from pymc_im.expressions.selection import VarNames, name_list
from pymc_im.prediction.new_data import NewData
from pymc_im.queries.edits import is_edited
from pymc_im.queries.fitted import Access, Fitted
from pymc_im.queries.rows import Rows, scenario_at
from pymc_im.result.containers import group
from pymc_im.result.saved import Saved, StoredMarginal
from pymc_im.settings import one_of


def require_method(method: str, tails: str, is_pair: bool = False) -> None:
    one_of("method", method, "profile", "joint")
    if one_of("tails", tails, *TAILS) != "likelihood" and (is_pair or method == "joint"):
        raise ValueError(
            f'`tails={tails!r}` needs a single feature and `method="profile"`, since a joint '
            "statistic has no sign. Leave `tails` out, or ask for each feature's own profile."
        )


def labelled_marginals(
    saved: Saved, var_names: VarNames, access: Access, tails: str
) -> list[StoredMarginal]:
    one_of("tails", tails, *TAILS)
    wanted, entries = name_list(var_names), saved.marginals
    if wanted is None and all(entry.marginal.has(tails) for entry in entries):
        return [replace(entry, marginal=entry.marginal.with_tails(tails)) for entry in entries]
    model = None if wanted is None else _model_at_hand(access.model)
    wanted = [entry.label for entry in entries] if wanted is None else wanted
    rows = {name: _stored(saved, name, tails, model) for name in wanted}
    absent = [name for name, found in rows.items() if not found]
    if absent:
        _require_model(saved, absent, access.model)
        with access.opened(saved.idata) as fitted:
            for name in absent:
                rows[name] = _of_latents(fitted, name, tails) or _of_parameters(fitted, name, tails)
    return [row for found in rows.values() for row in found]


def one_marginal(
    idata: Any, feature: FeatureLike, method: str, access: Access, tails: str = "likelihood"
) -> tuple[str, Marginal]:
    saved = Saved(idata)
    require_method(method, tails)
    if method == "profile" and isinstance(feature, str):
        found = _stored(saved, feature, tails, _model_at_hand(access.model))
        if len(found) == 1:
            return found[0].label, found[0].marginal
        if found:
            raise not_a_scalar(e.label for e in found)
        _require_model(saved, [feature], access.model)
    with access.opened(idata) as fitted:
        if method == "profile" and (found := _of_latents(fitted, feature, tails, True)):
            return found[0].label, found[0].marginal
        element = fitted.features.scalar(feature)
        if method == "joint":
            return element.label, fitted.joint_marginal(element)
        return element.label, fitted.profiles([element], tails)[0]


def _of_parameters(fitted: Fitted, name: str, tails: str) -> list[StoredMarginal]:
    elements = fitted.features.lookup(name)
    found = zip(elements, fitted.profiles(elements, tails), strict=True)
    return [StoredMarginal(e.label, e.variable, e.index, marginal) for e, marginal in found]


def _of_latents(
    fitted: Fitted, feature: FeatureLike, tails: str, is_scalar: bool = False
) -> list[StoredMarginal]:
    """Return the marginals of a feature that depends on latents; for any other, none."""
    variable, labels = fitted.features.with_latents(feature)
    if variable is None:
        return []
    if is_scalar and len(labels) != 1:
        raise not_a_scalar(labels.values())
    name = str(variable.name or "The expression")
    scenario = scenario_at(fitted, name, variable, NewData(fitted.features.model))
    found = Rows(fitted, name, scenario, np.array(list(labels))).marginals(tails)
    rows = zip(labels.items(), found, strict=True)
    return [StoredMarginal(label, name, index, marginal) for (index, label), marginal in rows]


def _stored(
    saved: Saved, name: str, tails: str = "likelihood", model: Any = None
) -> list[StoredMarginal]:
    """Return the stored marginals for a label or a whole variable; none if any is not there."""
    entries = [entry for entry in saved.marginals if entry.marginal.has(tails)]
    found, estimates = [e for e in entries if e.label == name][:1], group(saved.idata, "mle")
    if not found and estimates is not None and name in estimates:
        found = [entry for entry in entries if entry.variable == name]
        found = found if len(found) == estimates[name].size else []
    if found and model is not None and is_edited(saved, model, found[0].variable):
        return []
    return [replace(entry, marginal=entry.marginal.with_tails(tails)) for entry in found]


def _model_at_hand(model: Any) -> Any:
    return pm.Model.get_context(error_if_none=False) if model is None else model


def _require_model(saved: Saved, names: list[str], model: Any) -> None:
    if _model_at_hand(model) is not None:
        return
    if all(_stored(saved, name) for name in names):
        raise TypeError(
            f"This result has format {saved.attrs['format_version']}, which does not store the "
            "tails. Pass `model=`, call this inside `with model:`, or fit again."
        )
    raise KeyError(
        f"No marginal is stored for {listed(names)}. The stored ones are "
        f"{listed(e.label for e in saved.marginals)}. For any other variable of the model, such "
        "as a latent, pass `model=`."
    )
