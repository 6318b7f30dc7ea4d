"""`v5/networks` has a `gin` run of version 5 from the simulated gearbox, with a mode among its conditions."""

from pathlib import Path

import numpy as np
import pytest
import torch

from edgets.pipeline.runs import load_run

STORED = Path(__file__).with_name("v5") / "networks"


def test_the_run_gives_the_residuals_that_it_did():
    run = load_run(STORED / "run")
    assert run.module.expectation.gains.any()
    with torch.no_grad():
        residuals = run.module(**run.examples)[3]
    assert residuals.numpy() == pytest.approx(np.load(STORED / "residuals.npy"), abs=1e-3)
