"""The progress bar, for a fit or for the replicates of a query."""

import html
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.control import Control
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.segment import ControlType

from pymc_im.engine.stages import Stage, Watcher, watched_by
from pymc_im.errors import logger

REFRESH_SECONDS = 0.1  # drawing more often would slow a fit down
NEXT_UNIT = 90  # durations are in minutes from so many seconds, and in hours from so many minutes

Show = Callable[[str, float | None], None]
"""Takes the name of a stage, and the seconds left if they are known."""
_Draw = Callable[[str, float, str], None]


def duration(seconds: float) -> str:
    if seconds < NEXT_UNIT:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 60 * NEXT_UNIT else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_bar(first_stage: str, shown: bool) -> Iterator[Show]:
    if not shown:
        yield lambda stage, left: None
        return
    console, began = Console(), time.monotonic()
    last, share = began, 0.0
    with _in_notebook() if console.is_jupyter else _in_terminal(first_stage, console) as draw:

        def show(stage: str, left: float | None) -> None:
            nonlocal last, share
            now = time.monotonic()
            if now - last > REFRESH_SECONDS:
                # The bar never goes back, though the time left may grow.
                share = max(share, (now - began) / (now - began + left)) if left else share
                last = now
                draw(stage, share, f"about {duration(left)} left" if left else "")

        draw(first_stage, 0, "")
        yield show
        draw("Done", 1, "")


@contextmanager
def _in_terminal(first_stage: str, console: Console) -> Iterator[_Draw]:
    stage, left = (
        TextColumn(f"{{task.{x}}}", markup=False) for x in ("description", "fields[left]")
    )
    # No refresh thread and no redirected streams, since workers fork while the bar is up.
    options = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    columns = stage, BarColumn(), TimeElapsedColumn(), left

    def make_room(record: logging.LogRecord) -> bool:
        console.control(Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2)))
        return True

    with Progress(*columns, console=console, **options) as bar:  # type: ignore[arg-type]
        task = bar.add_task(first_stage, total=1, left="")
        if console.is_terminal:
            logger.addFilter(make_room)
        try:
            yield lambda name, share, text: bar.update(
                task, description=name, completed=share, left=text, refresh=True
            )
        finally:
            logger.removeFilter(make_room)


@contextmanager
def _in_notebook() -> Iterator[_Draw]:
    # Rich's own notebook display needs ipywidgets.
    from IPython.display import HTML, DisplayHandle

    handle, began = DisplayHandle(), time.monotonic()
    handle.display(HTML(""))

    def draw(stage: str, share: float, left: str) -> None:
        bar = f'<progress max="1" value="{share:.3f}"></progress>'
        handle.update(HTML(f"{html.escape(stage)} {bar} {time.monotonic() - began:.1f} s {left}"))

    yield draw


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
