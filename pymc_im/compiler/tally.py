"""Count the work of programs as they run, for decisions that must not depend on the clock."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

NUMBERS_PER_ROW_CALL = 5000  # a call of Python for each row takes as long as so many in NumPy


@dataclass
class Tally:
    calls: int = 0
    numbers: int = 0

    def add(self, result: Any) -> None:
        self.calls += 1
        # A view costs nothing but its call.
        if isinstance(result, np.ndarray) and result.base is None:
            self.numbers += result.size


class _Current(threading.local):
    tally: Tally | None = None


current = _Current()


@contextmanager
def tallied() -> Iterator[Tally]:
    current.tally = Tally()
    try:
        yield current.tally
    finally:
        current.tally = None


def count_numbers(numbers: int) -> None:
    """Add work that is done out of the programs' sight."""
    if current.tally is not None:
        current.tally.numbers += numbers
