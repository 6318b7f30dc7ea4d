"""The expected values that ridge and the networks give, and the errors from which the limits are set."""

import numpy as np
import pytest
import torch

import edgets
from edgets.models import find_model
from edgets.pipeline.runs import load_run
from edgets.tasks.detect.detector import Detector
from edgets.tasks.detect.regression import fit_baselines
from edgets.tasks.model import Shape
from edgets.training.checkpoint import Checkpoint
from edgets.training.job import SeriesJob
from edgets.training.series import Series
from tests.detect.plant import WINDING, gearbox

ROWS, WINDOW = 240, 8


def curved(days, seed):
    frame = gearbox(days, seed)
    return frame.assign(**{WINDING: frame[WINDING] + 10 * np.sin(frame["load"] / 8)})


def fitted(name, values, folder, folds=None):
    """The detector whose first channel is the condition, and its residuals out of fold."""
    sizes = {"conditions": [0], "modes": [], "residuals": True, "networks": True}
    shape, model = Shape(task="detect", channels=3, window=WINDOW, horizon=2, details=sizes), find_model(name)
    torch.manual_seed(0)
    detector = Detector(model.build(model.configure("detect", "edge"), shape), shape)
    series = Series(values.astype(np.float32), np.arange(ROWS), np.arange(ROWS) >= 0.8 * ROWS)
    job = SeriesJob(
        seed=0,
        device=torch.device("cpu"),
        checkpoint=Checkpoint(folder / "checkpoint.safetensors", "", False),
        progress=False,
        series=series,
        scaled=torch.from_numpy(series.values),
    )
    out = np.zeros(values.shape, bool)
    return detector.eval(), fit_baselines(detector.expectation, detector.scaler, job, out, folds)


def simulated():
    """A load, a sensor that follows it along a curve, and one that is noise."""
    load, noise, other = np.random.default_rng(0).normal(size=(3, ROWS))
    return np.column_stack([load, np.tanh(3 * load) + 0.05 * noise, other])


@pytest.mark.parametrize("name", ["gin", "dbdp"])
def test_a_network_is_used_only_where_it_beats_ridge_and_reads_only_the_conditions(name, tmp_path):
    values = simulated()
    ridge, (detector, network) = fitted("linear", values, tmp_path)[1], fitted(name, values, tmp_path)
    assert network[:, 1].std() < 0.6 * ridge[:, 1].std()
    assert network[:, 2] == pytest.approx(ridge[:, 2])

    windows = torch.from_numpy(values).float().view(-1, WINDOW, 3)
    with torch.no_grad():
        residuals, faulty = (detector(windows + shift)[3] for shift in (0, torch.tensor([0, 2.0, -1])))
    assert residuals[:, 1].std() < 0.6 * ridge[:, 1].std()
    assert (faulty - residuals).numpy() == pytest.approx(np.tile([0, 2, -1], (len(windows), 1)), abs=1e-5)


@pytest.mark.parametrize("name", ["linear", "dbdp"])
def test_no_fit_sees_the_fold_that_it_is_judged_on(name, tmp_path):
    """A shift of one fold, in no order of time, must come back whole in that fold's residuals."""
    values, folds = simulated(), np.arange(ROWS) % 4 * 10
    detector, before = fitted(name, values, tmp_path, folds)
    assert name == "linear" or detector.expectation.gains[:, 1].all()
    values[folds == 20, 1] += 0.02
    change = fitted(name, values, tmp_path, folds)[1] - before
    assert change[folds == 20, 1] == pytest.approx(0.02, abs=1e-5)


def test_an_engine_follows_a_curve_that_ridge_cannot(tmp_path):
    options = {"condition": ["load", "air"], "settings": {"epochs": 1, "windows_per_epoch": 128}}
    run = edgets.train("dbdp", curved(20, 0), out=tmp_path, progress=False, **options)
    assert options.items() <= load_run(run).record.manifest.provenance["options"].items()

    engine = edgets.load_engine(edgets.export(run=run, out=tmp_path / "gearbox.onnx"))
    windows = torch.tensor(curved(3, 1).to_numpy(np.float32)).unfold(0, engine.manifest.window, 1).mT
    assert engine.run(windows.contiguous().numpy())["residuals"][:, 4].std() < 2  # °C. Ridge leaves about 4.
