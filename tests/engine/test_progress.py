"""What progress says, by a clock that the test sets."""

import io
import math
import sys

import pytest

import mmvdist as mmv
from mmvdist.engine import progress
from mmvdist.engine.progress import Activity, Progress
from mmvdist.messages import Stage
from tests.engine import workloads


@pytest.fixture
def at(monkeypatch, capsys):
    """Calls a function at a time, and returns the line that it prints."""
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)

    def call(seconds, function, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(progress.time, "monotonic", lambda: seconds)
            function(*arguments)
        return capsys.readouterr().err.strip()

    return call


def test_slices_are_counted_with_the_time_left(at):
    shown = Progress(True)
    at(100, shown.begin, "done", 10, "slices")
    assert at(160, shown.problem, 1) == "1 of 10 slices done, about 9 min left"
    for _ in range(7):
        at(170, shown.problem, 1)
    assert at(190, shown.problem, 1) == "9 of 10 slices done, about 10 s left"
    assert at(200, shown.problem, 1) == "10 of 10 slices done"


def test_the_rounds_left_follow_from_the_fall_of_the_change(at):
    shown = Progress(True)
    at(0, shown.begin, "done", 1, "slices")
    at(0, shown.activity, None, Activity("solving", Stage(None, 1e-6, 100)))
    assert at(10, shown.round, None, 1, 1e-1) == "solving: round 1, change 1.0e-01"
    assert at(20, shown.round, None, 2, 1e-2).endswith("about 40 s left in this stage")
    at(20, shown.activity, None, Activity("sampling", Stage(None, None, 3602), is_counted=True))
    at(20, shown.round, None, 1, math.inf)
    assert at(22, shown.round, None, 2, math.inf).endswith("2, about 2.0 h left in this stage")


def test_a_run_names_its_stages(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    mmv.mri.reconstruct(workloads.scan(1), std=True, progress=True)
    stages = list(
        dict.fromkeys(line.split(":")[0] for line in capsys.readouterr().err.splitlines())
    )
    folds = [f"calibrating the error bars (stage {number} of 6)" for number in range(2, 7)]
    first = ["reading and preparing the data", "solving (stage 1 of 6)"]
    assert stages == [*first, *folds, "drawing the error bars"]


def test_a_terminal_gets_one_line_that_is_cleared(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    mmv.mri.reconstruct(workloads.scan(2), progress=True)
    *shown, blank, last = terminal.getvalue().split("\r")
    assert any("of 2 slices done" in line for line in shown)
    assert "\n" not in terminal.getvalue() and not blank.strip() and not last
