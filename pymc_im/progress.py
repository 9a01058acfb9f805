"""A progress bar for terminals and notebooks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

REFRESH_SECONDS = 0.1


@contextmanager
def progress_bar(
    description: str, shown: bool, expected: int = 0
) -> Iterator[Callable[[int, int], None]]:
    """Yield a callback for the amounts of work planned and done."""
    if not shown:
        yield lambda planned, done: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    # No refresh thread and no redirected streams, since workers fork while the bar is up.
    bar = Progress(
        *columns,
        console=Console(),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task(description, total=expected or None)
    last = 0.0

    def report(planned: int, done: int) -> None:
        nonlocal last
        # One short of complete, or rich would stop the clock between stages.
        bar.update(task, total=max(planned, expected, done + 1), completed=done)
        if time.monotonic() - last > REFRESH_SECONDS:
            last = time.monotonic()
            bar.refresh()

    with bar:
        yield report
        bar.update(task, total=bar.tasks[0].completed)
