"""A progress bar for a query, whose time goes to its replicates."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_im.engine.stages import Stage, Watcher, watched_by
from pymc_im.progress.bar import Show, progress_bar


class _Count(Watcher):
    """Forecasts from the replicates that have been asked for, so the time left can grow."""

    def __init__(self, show: Show) -> None:
        self._show, self._stage, self._began = show, Stage.GRAPHS, time.monotonic()

    def began(self, stage: Stage) -> None:
        if stage != self._stage:
            self._stage, self._began = stage, time.monotonic()
        self._show(stage.value, None)

    def served(self, planned: int, done: int) -> None:
        spent = time.monotonic() - self._began
        self._show(self._stage.value, spent * (planned - done) / done if done else None)


@contextmanager
def replicate_bar(shown: bool) -> Iterator[None]:
    with progress_bar(Stage.GRAPHS.value, bool(shown)) as show, watched_by(_Count(show)):
        yield
