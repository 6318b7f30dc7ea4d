"""`v4/estimate` has a soft sensor of the simulated flotation line: a run, an engine and a state directory.

That was closed after the samples `BEFORE`, with one lab value set aside and one still waiting.
"""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

import edgets
from edgets.pipeline.runs import load_run
from edgets_runtime.store.durable import DurableMonitor
from tests.estimate.line import future, lab, live, results
from tests.support import events_of, statuses

STORED = Path(__file__).with_name("v4") / "estimate"
ENGINE, TIMES = STORED / "grade.onnx", future(140).time.tolist()
BEFORE = [*live(future(100)), lab(TIMES[84], 30.0), lab(TIMES[99], 3.0)]
AFTER = live(future(140)[100:], labs=False)


def test_the_run_computes_what_its_engine_does():
    run = load_run(STORED / "run")
    then = edgets.load_engine(ENGINE).run(run.examples["window"].numpy())["prediction"]
    assert run.module(**run.examples)[0].tolist() == pytest.approx(then, abs=1e-4)


def test_the_state_goes_on_as_an_unbroken_monitor_does(tmp_path):
    state = shutil.copytree(STORED / "state", tmp_path / "state")
    expected = results(edgets.Monitor(ENGINE).push([*BEFORE, *AFTER]), "upper")[-len(AFTER) :]
    with closing(DurableMonitor([ENGINE], state_dir=state)) as monitor:
        assert statuses(monitor.push(BEFORE[-2:])) == ["duplicate"] * 2
        replies = monitor.push(AFTER)
        assert [event.end for event in events_of(monitor, "lab_wild")] == [TIMES[123]]
    assert results(replies, "upper") == pytest.approx(expected, abs=1e-4)
    assert results(replies)[-1]["last_lab"] == 3.0
