"""One IM and one posterior, side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_im.bayes.posterior import (
    checked_hypotheses,
    coordinates_of,
    element_draws,
    equal_tailed,
    posterior_of,
)
from pymc_im.engine.logic import negated
from pymc_im.expressions.hypotheses import Reader
from pymc_im.expressions.selection import VarNames
from pymc_im.queries.fitted import Access
from pymc_im.queries.hypotheses import possibility_of
from pymc_im.queries.lookup import labelled_marginals
from pymc_im.queries.marginals import level_of
from pymc_im.result.saved import Saved
from pymc_im.settings import one_of

INTERVAL_COLUMNS = ["mle", "im_lower", "im_upper", "bayes_mean", "bayes_lower", "bayes_upper"]
HYPOTHESIS_COLUMNS = ["necessity", "posterior_probability", "possibility"]


def compare_bayes(
    idata: Any,
    bayes: Any,
    hypotheses: Mapping[str, Any] | None = None,
    *,
    ci_prob: float | None = None,
    var_names: VarNames = None,
    method: str = "joint",
    model: Any = None,
) -> pd.DataFrame:
    """Tabulate the IM beside a posterior for the same model and data.

    The IM's columns carry the guarantees of `summary`, `possibility` and `necessity`. The
    posterior's carry none over repeated samples; `calibrate` measures how they behave.

    Parameters
    ----------
    idata
        A result of `fit_im`.
    bayes
        A result of `pm.sample`.
    hypotheses : dict, optional
        Hypotheses by name, as for `possibility`.
    ci_prob : float, optional
        The coverage of both intervals. By default, ``1 - alpha`` of the fit. The posterior's
        interval is equal-tailed.
    var_names : list of str, optional
        The rows of the table of intervals, as for `summary`.
    method : {"joint", "profile"}
        As for `possibility`.
    model : pymc.Model, optional
        Needed for hypotheses. By default, the model of the enclosing ``with`` block.

    Returns
    -------
    pandas.DataFrame
        Without hypotheses: ``mle``, ``im_lower``, ``im_upper``, ``bayes_mean``, ``bayes_lower``
        and ``bayes_upper`` by parameter. With them: ``necessity``, ``posterior_probability`` and
        ``possibility`` by name.
    """
    saved = Saved(idata)
    level, posterior = level_of(saved, ci_prob), posterior_of(saved, bayes)
    one_of("method", method, "joint", "profile")
    rows = {}
    if hypotheses is None:
        for entry in labelled_marginals(saved, var_names, Access(model), "likelihood"):
            if var_names is not None or entry.variable in (*posterior, *saved.parameters):
                draws = element_draws(posterior, entry)
                ours = entry.marginal.mle, *entry.marginal.interval(level)
                rows[entry.label] = [*ours, draws.mean(), *equal_tailed(draws, level)]
        return pd.DataFrame(list(rows.values()), list(rows), INTERVAL_COLUMNS, dtype=float)

    hypotheses = checked_hypotheses(hypotheses)
    with Access(model).opened(idata) as fitted:
        z = coordinates_of(posterior, fitted.linked.space)
        for name, hypothesis in hypotheses.items():
            reader = Reader(fitted.features)
            formula = reader.hypothesis(hypothesis)
            against, possible = (
                possibility_of(fitted, reader, f, method) for f in (negated(formula), formula)
            )
            rows[name] = [1 - against, fitted.features.expression(hypothesis)(z).mean(), possible]
    return pd.DataFrame(list(rows.values()), list(rows), HYPOTHESIS_COLUMNS, dtype=float)
