"""The stages are named in order, with the time left, and a long fit says so."""

import itertools
import logging

import models
import numpy as np
import pytest
from support import fit

from pymc_im.engine.cost import Work
from pymc_im.engine.stages import Stage
from pymc_im.progress import bar, forecast


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(forecast, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


def test_a_terminal_shows_every_stage_in_order(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(bar, "REFRESH_SECONDS", 0)
    fit(models.gamma(np.arange(1.0, 9)), replicates=50, progressbar=True)
    shown = capsys.readouterr().out
    places = [shown.index(stage.value) for stage in Stage]
    assert all(a < b for a, b in itertools.pairwise(places))
    assert " s left" in shown


@pytest.mark.parametrize(
    ("seconds", "quiet", "lines"), [(0.001, False, 0), (2, False, 1), (2, True, 0)]
)
def test_only_a_long_fit_says_so_and_once(seconds, quiet, lines, clock, caplog):
    watcher = forecast.Forecast(lambda stage, left: None, quiet)
    watcher.expect(Work(50, 10**6), 3, marginals=3, replicates=2000, draws=4000, cores=2)
    with caplog.at_level(logging.INFO, "pymc"):
        watcher.began(Stage.SEARCH)
        for _ in range(3):
            clock[0] += seconds
            watcher.evaluated(10)
    assert caplog.text.count("To shorten it, name fewer marginals") == lines


def test_the_time_left_follows_the_pace(clock):
    shown = []
    watcher = forecast.Forecast(lambda stage, left: shown.append(left), quiet=True)
    watcher.expect(Work(50, 1000), 3, marginals=3, replicates=2000, draws=4000, cores=2)
    watcher.began(Stage.SEARCH)
    watcher.evaluated(10)
    watcher.began(Stage.DRAWS)
    clock[0] += 30
    watcher.served(8, 2)
    assert shown[0] is None and shown[-1] == pytest.approx(90)
