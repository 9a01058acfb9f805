"""Tell whoever is watching how far a fit has come. Nothing here affects a result."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum


class Stage(Enum):
    GRAPHS = "Compiling the model"
    SEARCH = "Finding the maximum"
    PROFILES = "Tracing profiles"
    PILOT = "Testing refits"
    REFITS = "Refitting simulated data"
    DRAWS = "Drawing"


class Watcher:
    """Ignores everything. `progress/` has those that do not."""

    def began(self, stage: Stage) -> None: ...

    def evaluated(self, rows: int) -> None:
        """Note one batch of evaluations of the likelihood."""

    def served(self, planned: int, done: int) -> None:
        """Note how many of the stage's replicates or draws have been asked for, and are done."""


class _Current(threading.local):
    watcher, process = Watcher(), 0


_current = _Current()
_nobody = Watcher()


def watcher() -> Watcher:
    # A forked worker has inherited its parent's.
    return _current.watcher if _current.process == os.getpid() else _nobody


@contextmanager
def watched_by(new: Watcher) -> Iterator[None]:
    old, _current.watcher, _current.process = watcher(), new, os.getpid()
    try:
        yield
    finally:
        _current.watcher = old
