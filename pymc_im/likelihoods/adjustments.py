"""What a first look at a model has shown, so that its problem is built again."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_im.engine.observed.redundancy import Pins
from pymc_im.model.markers import Declared


@dataclass(frozen=True)
class Adjustments:
    """A result keeps these in its attrs.

    Attributes
    ----------
    mismatch
        If our evaluator has differed from PyTensor's, on what. PyTensor's is then used.
    cap
        How far beyond its least value a latent count is summed; zero for the first guess.
    pins
        What removes a redundancy of the parameters.
    on_grid
        Whether a factor is integrated on a grid; None if that is still to be decided.
    before_format_7
        Then the cap took the chance of all greater counts, and imputed values had no floor.
    earlier_roles
        Those of a result from before format 5, which also had no floor on Laplace's curvature.
    """

    mismatch: str = ""
    cap: int = 0
    pins: Pins | None = None
    earlier_roles: Declared | None = None
    on_grid: bool | None = None
    before_format_7: bool = False

    @property
    def attrs(self) -> dict[str, Any]:
        found = {"evaluator_mismatch": self.mismatch, "latent_cap": self.cap}
        found["latent_grid"] = int(bool(self.on_grid))
        if self.pins:
            saved = {k.replace("equivalents", "twins"): x for k, x in vars(self.pins).items()}
            found["pins"] = json.dumps(saved, default=np.ndarray.tolist)
        return {key: value for key, value in found.items() if value}


class Readjust(Exception):  # noqa: N818 (a signal to start again, never seen by users)
    """The work must be done again, with these fields of the adjustments changed."""

    def __init__(self, **changes: Any) -> None:
        super().__init__(changes)
        self.changes = changes
