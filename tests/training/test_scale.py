"""Histories that are very wide or very long."""

import logging
from pathlib import Path

import numpy as np
import pytest
import torch

import edgets
from edgets.models.linear.config import configure
from edgets.models.linear.network import Ridge
from edgets.pipeline.requests import unattended
from edgets.pipeline.runs import load_run
from edgets.pipeline.thinning import thinned
from edgets_runtime.core import progress
from edgets_runtime.tables.table import Table
from tests.detect.plant import gearbox

SHAPE = {"model": "linear", "window": None, "horizon": None, "validation": 0.2, "preset": "edge"}


def request(task="detect", **settings):
    return unattended(SHAPE | {"task": task, "settings": settings, "budget": None, "seed": 0}, Path("unused"))


def test_linear_reads_a_thousand_channels_by_their_last_row_and_their_mean():
    window = torch.randn(2, 22, 1000)
    inputs = Ridge(configure("detect", "edge"), 1000, 22, 1).inputs(window)
    assert torch.allclose(inputs, torch.cat([window[:, :-1].mean(dim=1), window[:, -1]], dim=1))


def test_a_long_history_is_thinned_to_whole_stretches_from_all_over_each_stream():
    rows = np.arange(120_000)
    streams = np.array(["a", "a", "b"], object)[rows % 3]
    table = Table(channels=("row",), values=rows[:, None] * 1.0, streams=streams, labels=rows.astype(object))
    kept = thinned(request(most_rows="12000"), table)
    assert (kept.labels == kept.values[:, 0]).all()
    for stream, count, stretches in (("a", 8000, 16), ("b", 4000, 8)):
        own = kept.values[kept.streams == stream, 0]
        assert len(own) == count
        assert np.count_nonzero(np.diff(own) > 3) < stretches
        assert np.histogram(own, stretches, (0, len(rows)))[0].tolist() == [500] * stretches

    assert thinned(request(), table) is table
    assert thinned(request("forecast"), table) is table
    with pytest.raises(edgets.ConfigError, match="most_rows"):
        thinned(request(most_rows="few"), table)


def test_training_says_what_it_left_out_and_how_far_each_stage_has_come(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(progress, "EVERY", 0)
    with caplog.at_level(logging.INFO):
        run = edgets.train("linear", gearbox(80, 0), out=tmp_path, settings={"most_rows": 10_000})
    assert load_run(run).record.manifest.provenance["rows"] == 24 * 416
    assert "Learning from 9,984 of the 11,520 rows" in caplog.text
    assert "Reading: 11,520 rows" in caplog.text
    for stage in ("Fitting the regression", "Scoring the history", "Trying the limits on the history"):
        assert f"{stage}: 100%" in caplog.text
