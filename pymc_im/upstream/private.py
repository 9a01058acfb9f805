"""PyMC's and PyTensor's private and undocumented functions and classes."""

import functools
from collections.abc import Callable
from typing import Any

import pymc as pm
from pymc.backends.arviz import find_constants
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.distributions.moments.means import mean as distribution_mean
from pymc.distributions.multivariate import CARRV, ICARRV
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logccdf_helper as logccdf
from pymc.logprob.abstract import _logcdf as logcdf_rules
from pymc.logprob.abstract import _logcdf_helper as logcdf
from pymc.logprob.abstract import _logprob
from pymc.logprob.abstract import _logprob_helper as logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable

__all__ = [
    "CARRV",
    "ICARRV",
    "CensoredRV",
    "CheckParameterValue",
    "PartialObservedRV",
    "TruncatedRV",
    "distribution_mean",
    "find_constants",
    "logccdf",
    "logcdf",
    "logcdf_rules",
    "logp",
    "support_point",
]

# The attribute in which a model keeps what it has compiled.
MODEL_CACHE = "_cache"

register_logp = _logprob.register


def default_transform(rv: Variable) -> Any:
    return _default_transform(rv.owner.op, rv)


def is_custom(op: Any) -> bool:
    """Whether a pm.CustomDist made this operation, under any `class_name`."""
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def core_node(blockwise: Apply) -> Apply:
    """Return the node that a Blockwise applies to each of its batch's entries."""
    return blockwise.op._create_dummy_core_node(blockwise.inputs)


def on_observation(note: Callable[[Variable, Any], None]) -> None:
    """Have `note` called with each new observed variable and its data, before PyMC casts them.

    If `pm.Model.make_obs_var` has gone or takes other arguments, `note` is not called.
    """
    original = getattr(pm.Model, "make_obs_var", None)
    if original is None:
        return

    @functools.wraps(original)
    def make_obs_var(self: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(self, *args, **kwargs)
        if len(args) >= 2 and isinstance(args[0], Variable) and self.observed_RVs:
            note(self.observed_RVs[-1], args[1])
        return result

    pm.Model.make_obs_var = make_obs_var
