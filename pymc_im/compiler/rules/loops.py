"""PyTensor's Scan, as a Python loop over its steps whose body works on the whole batch."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_im.compiler.rules.base import Function, Link, aligned, is_array, spread, unpacked

FEWEST_ROWS = 6  # a loop that draws is given up only if none of so many rows has stopped
HOPELESS_DRAWS = 1000  # steps before that; PyMC's truncations would go on for 10,000, and fail


def scan(node: Apply, flags: list[bool] | None, link: Link) -> Function:
    """Return a function of the batch size and the inputs. Without `flags` there is no batch."""
    op, info, batch = node.op, node.op.info, flags is not None
    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    written = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - info.n_mit_mot)]
    lags = [-min(*tap, 0) for tap in taps]
    edges = np.cumsum(
        [1, info.n_seqs, len(taps), len(node.outputs) - len(taps) - info.n_nit_sot, info.n_nit_sot]
    )

    def grouped(items: Any) -> list[list[Any]]:
        """Split into sequences, buffers, carried state, output lengths and constants."""
        return [list(items[a:b]) for a, b in zip(edges, [*edges[1:], None], strict=True)]

    given = grouped(flags or [False] * len(node.inputs))
    arrays = [is_array(variable) for variable in grouped(node.inputs)[2]]
    draws = not all(arrays)
    inner_flags = [*given[0], *[True] * sum(map(len, taps)), *arrays, *given[4]]
    body = link(op.inner_inputs, op.inner_outputs, None, inner_flags if batch else None)

    def run(count: int, *outer: Any) -> Any:
        sequences, buffers, state, lengths, constants = grouped(outer)
        sequences, buffers = (
            [a.swapaxes(0, 1) if flag else a for a, flag in zip(group, given[k], strict=True)]
            for k, group in enumerate((sequences, buffers))
        )
        traces = []
        for k, (buffer, lag, flag) in enumerate(zip(buffers, lags, given[1], strict=True)):
            rows = buffer if k < info.n_mit_mot else buffer[:lag]
            traces.append([row if flag or not batch else spread(row, count) for row in rows])
        state = [
            spread(s, count) if batch and w and not flag else s
            for s, w, flag in zip(state, arrays, given[2], strict=True)
        ]
        collected: list[list[Any]] = [[] for _ in lengths]
        # A buffer with no room for any step keeps the last one.
        rooms = [max(len(buffer), lag + 1) for buffer, lag in zip(buffers, lags, strict=True)]
        done = np.zeros(count if batch else (), bool)

        def unless_done(new: Any, history: list[Any]) -> Any:
            # A row whose stopping rule has fired keeps its last value.
            return np.where(aligned(done, new.ndim - 1), history[-1], new) if done.any() else new

        for t in range(int(outer[0])):
            histories = zip(traces, lags, taps, strict=True)
            past = [trace[t + lag + k] for trace, lag, tap in histories for k in tap]
            results = iter(body.run(count, *(s[t] for s in sequences), *past, *state, *constants))
            for trace, lag, places in zip(traces, lags, written, strict=True):
                for k in places:
                    trace[t + lag + k : t + lag + k + 1] = [unless_done(next(results), trace)]
            for trace, room in zip(traces, rooms, strict=True):
                if len(trace) > room:
                    trace[-room - 1] = None
            for values in collected:
                values.append(unless_done(next(results), values))
            state = [
                unless_done(next(results), [old]) if w else next(results)
                for old, w in zip(state, arrays, strict=True)
            ]
            if info.as_while:
                done = done | next(results).astype(bool)
                if done.all():
                    break
                if draws and t == HOPELESS_DRAWS and done.size >= FEWEST_ROWS and not done.any():
                    raise ValueError("a rejection sampler accepts almost nothing")
        kept = [*rooms, *map(int, lengths)]
        stacks = [
            np.stack(v[-n:], axis=int(batch))
            for v, n in zip([*traces, *collected], kept, strict=True)
        ]
        return unpacked(node, stacks + state)

    return run
