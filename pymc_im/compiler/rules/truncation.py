"""Draw a truncated variable far in a tail, where PyMC's own samplers fail.

Its inverse cdf rounds to an infinite value there, and its rejection loop never ends.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_im.arrays import Array, bisect
from pymc_im.compiler.graphs import guard_parameters, without_compiler
from pymc_im.compiler.rules.base import Function, Link
from pymc_im.upstream.private import logccdf, logcdf

RARE = 0.01  # below this chance of being kept, a value is found from the cdf
FURTHEST = 700.0  # on the scale of arcsinh, about the largest float
HALVINGS = 64  # which reach the last bit from there


def with_tails(usual: Function, node: Apply, flags: list[bool], link: Link) -> Function:
    """Return a function of the batch size and the inputs, like the `usual` one."""
    inputs = [v.type() for v in node.inputs]
    *parameters, lower, upper = inputs
    base = node.op.base_rv_op.make_node(*parameters).default_output()
    is_count, value = (
        int("int" in base.type.dtype),
        pt.tensor(dtype="float64", shape=base.type.shape),
    )

    @cache
    def program(is_bounds: bool) -> Any:
        places = [lower - is_count, upper] if is_bounds else [value]
        places = [pt.cast(x, "float64") for x in places]
        with without_compiler():
            tails = guard_parameters([f(base, x) for x in places for f in (logcdf, logccdf)])
        if is_bounds:
            return link(inputs, pt.broadcast_arrays(base, *places, *tails)[1:], None, flags)
        return link([*inputs, value], tails, None, [*flags, True])

    @np.errstate(all="ignore")
    def run(count: int, *arguments: Any) -> Any:
        least, most, *tails = program(True).run(count, *arguments)
        if not np.any(np.exp(tails[2]) - np.exp(tails[0]) < RARE):
            with suppress(OverflowError, ValueError):
                if np.isfinite((drawn := usual(count, *arguments))[0]).all():
                    return drawn
        streams = [x for x in arguments if isinstance(x, np.random.Generator)]
        shares, is_upper = streams[0].random(least.shape), tails[0] > tails[1]
        ends = np.where(is_upper, tails[1::2], tails[::2])
        wanted = np.logaddexp(np.log1p(-shares) + ends[0], np.log(shares) + ends[1])
        if not np.isfinite(wanted).all():
            raise ValueError("a truncation keeps nothing of its distribution")

        def is_short(scaled: Array) -> Array:
            places = np.floor(np.sinh(scaled)) if is_count else np.sinh(scaled)
            below, above = program(False).run(count, *arguments, places)
            return np.where(is_upper, above > wanted, below < wanted)

        low, high = np.clip(np.arcsinh([least, most + is_count]), -FURTHEST, FURTHEST)
        found = np.sinh(bisect(is_short, low, high, HALVINGS)[1])
        found = np.clip(np.floor(found) if is_count else found, least + is_count, most)
        return [found.astype(node.outputs[0].type.dtype), *streams[: len(node.outputs) - 1]]

    return run
