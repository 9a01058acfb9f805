"""Continue marginals into their far tails, if the model is at hand."""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_im.engine.calibration.marginals import Marginal
from pymc_im.errors import ModelError
from pymc_im.expressions.features import FeatureLike
from pymc_im.inference.far_tails import continued
from pymc_im.queries.fitted import Access


def resolved(
    idata: Any, rows: Sequence[tuple[FeatureLike, Marginal]], tails: str, access: Access
) -> list[Marginal]:
    """Return each marginal, which has these `tails`; as it is, if it cannot be continued."""
    found = [marginal for _, marginal in rows]
    if not rows or access.model is None and pm.Model.get_context(error_if_none=False) is None:
        return found
    try:
        with access.opened(idata) as fitted:
            for k, (feature, marginal) in enumerate(rows):
                if fitted.features.with_latents(feature)[0] is None:
                    element = fitted.features.scalar(feature)
                    found[k] = continued(fitted.fit, element, marginal, tails, fitted.settings)
    except ModelError:
        # A stored marginal can be read inside the block of any other model.
        if access.model is not None:
            raise
    return found
