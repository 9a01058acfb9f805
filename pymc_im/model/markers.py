"""Operations that mark what a user declared. They inline away when PyMC compiles a model."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable

from pymc_im.compiler.peepholes import exact_tails
from pymc_im.upstream.private import CensoredRV, logccdf, logcdf, logp, register_logp


class PenaltyTerm(OpFromGraph):
    """Minus the penalty, from the penalised tensor and its L1 and L2 weights."""


class LossTerm(OpFromGraph):
    """Minus the total of a loss for each row."""


class LeftLimits(OpFromGraph):
    """The limit of each left-censored row, and minus infinity for the others."""


class RightLimits(OpFromGraph):
    """The limit of each right-censored row, and infinity for the others."""


def is_marked(variable: Variable, *kinds: type) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kinds)


@dataclass(frozen=True)
class Declared:
    """The names given to `declare`."""

    latent: frozenset[str] = frozenset()
    parameters: frozenset[str] = frozenset()
    priors: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Any) -> "Declared":
        return vars(getattr(model, "root", model)).get("_pymc_im_declared", cls())

    def attach(self, model: Any) -> None:
        vars(getattr(model, "root", model))["_pymc_im_declared"] = self


class CensoredAtRandomRV(CensoredRV):
    """PyMC's censored variable, with a log-density that stays finite far out in the tail."""

    inline_logprob = False


class LeftCensoredRV(CensoredAtRandomRV):
    """The same, censored from below."""


@register_logp(CensoredAtRandomRV)
def _censored_logp(op: Any, values: Any, dist: Any, lower: Any, upper: Any, **_: Any) -> Any:
    (value,) = values
    density = logp(dist, value)
    if isinstance(op, LeftCensoredRV):
        return pt.switch(pt.eq(value, lower), logcdf(dist, value), density)
    below = value if dist.dtype.startswith("float") else value - 1
    return pt.switch(pt.eq(value, upper), exact_tails([logccdf(dist, below)])[0], density)
