"""Share the blocks of one evaluation among threads, while no worker processes use the cores.

That is the observed data's stage of a large model. Its steps follow one another, so processes would
have nothing to do side by side. NumPy lets threads run together only during long operations.
"""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

LONG_ROW = 20_000  # with shorter rows, threads mostly wait for Python's lock

# A forked worker inherits this, so it names the process that it is for.
_allowed = contextvars.ContextVar("threads", default=(0, 1))


@contextmanager
def threads(count: int) -> Iterator[None]:
    token = _allowed.set((os.getpid(), count))
    try:
        yield
    finally:
        _allowed.reset(token)


def for_each(job: Callable[[Item], None], items: Sequence[Item], shared: bool) -> None:
    process, count = _allowed.get()
    count = min(count, len(items)) if shared and process == os.getpid() else 1

    def run(part: Sequence[Item]) -> None:
        for item in part:
            job(item)

    if count <= 1:
        return run(items)
    # No thread outlives the call, as workers are forked later. The context holds NumPy's errstate.
    with ThreadPoolExecutor(count - 1) as pool:
        others = [
            pool.submit(contextvars.copy_context().run, run, items[k::count])
            for k in range(1, count)
        ]
        run(items[::count])
        for future in others:
            future.result()
