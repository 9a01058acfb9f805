"""Forecast the time that a fit has left, from the pace of its work so far."""

import time

from pymc_im.engine.cost import Work
from pymc_im.engine.stages import Stage, Watcher
from pymc_im.errors import logger
from pymc_im.progress.bar import Show, duration

# The usual work of each stage, from the benchmark models: evaluations of the likelihood, and rows
# in all for each coordinate.
USUAL = {Stage.SEARCH: (150, 200), Stage.PROFILES: (250, 400), Stage.PILOT: (60, 300)}
PER_REPLICATE = 10  # evaluations in its two refits, about
PER_DRAW = 3  # evaluations, about
USUAL_SHARE = 0.3  # of the replicates, which control variates leave: between a twentieth and all
ROUNDS_TO_COME = 0.7  # the share of the replicates asked for so far that follows in later rounds
OVERRUN = 0.3  # a stage that has overrun goes on for this share of its time so far
SETTLING_SECONDS = 1.0  # after which the pace is believed
LONG_WAIT = 120.0  # seconds that are worth a log line


class Forecast(Watcher):
    """Shows the stage and the time left. Unless `quiet`, it logs once that a fit will be long."""

    def __init__(self, show: Show, quiet: bool) -> None:
        self._show, self._may_log, self._stage = show, not quiet, Stage.GRAPHS
        self._work: Work | None = None
        self._stage_began = self._began = time.monotonic()
        self._counted = self._counting_seconds = 0.0
        self._planned = self._done = 0

    def expect(
        self, work: Work, dimension: int, marginals: int, replicates: int, draws: int, cores: int
    ) -> None:
        """Set each stage's usual cost, in the units of `work`."""
        self._work, self._marginals, self._replicates = work, marginals, replicates
        self._costs = {
            s: calls * work.of(rows * dimension / calls) for s, (calls, rows) in USUAL.items()
        }
        self._costs[Stage.PILOT] *= bool(replicates)
        usual = USUAL_SHARE * 2 * replicates * (1 + marginals)
        self._costs[Stage.REFITS] = usual * PER_REPLICATE * work.numbers / cores
        self._costs[Stage.DRAWS] = draws * PER_DRAW * work.numbers / cores

    def began(self, stage: Stage) -> None:
        if stage != self._stage:
            self._stage = stage
            self._stage_began = time.monotonic()
            self._planned = 0
            self._done = 0
            self._began = (
                self._stage_began if stage == Stage.SEARCH and not self._counted else self._began
            )
        self._update()

    def evaluated(self, rows: int) -> None:
        if self._work is not None and self._stage in USUAL:
            self._counted += self._work.of(rows)
            self._counting_seconds = time.monotonic() - self._began
        self._update()

    def served(self, planned: int, done: int) -> None:
        self._planned, self._done = planned, done
        self._update()

    def _update(self) -> None:
        left = self._seconds_left()
        self._show(self._stage.value, left)
        is_believed = self._counting_seconds > SETTLING_SECONDS
        if self._may_log and is_believed and left and left > LONG_WAIT:
            self._may_log, message = False, "This fit may take about %s more. To shorten it, %s."
            logger.info(message, duration(left), self._remedies())

    def _seconds_left(self) -> float | None:
        if not self._counted:
            return None
        pace, spent = self._counting_seconds / self._counted, time.monotonic() - self._stage_began
        stages = list(self._costs)
        later = pace * sum(self._costs[s] for s in stages[stages.index(self._stage) + 1 :])
        if not self._done:
            return later + max(pace * self._costs[self._stage] - spent, OVERRUN * spent)
        total = self._planned * (1 + ROUNDS_TO_COME * (self._stage == Stage.REFITS))
        return later + spent * (total - self._done) / self._done

    def _remedies(self) -> str:
        remedies = ["name fewer marginals in `var_names`"] * (self._marginals > 1)
        remedies += ["lower `replicates` (0 gives the large-sample answer)"] * bool(
            self._replicates
        )
        return ", ".join([*remedies, "lower `draws`, or give more `cores`"])
