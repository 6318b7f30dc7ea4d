import pytest

import edgets
from edgets.demo.slope import Point, simulate
from tests.risk.support import TINY
from tests.support import export_with_plan


@pytest.fixture(scope="session")
def wall_history(tmp_path_factory):
    points = {"P1": Point(behaviour="stable"), "P2": Point(behaviour="creeping")}
    return simulate(points, 25, step_minutes=60).write_csv(tmp_path_factory.mktemp("wall") / "wall.csv")


@pytest.fixture(scope="session")
def risk_engine(wall_history, made_once):
    """Hourly, with a window of 48. It is built as a plan where TensorRT-RTX is installed."""
    settings = TINY | {"examples": 6000, "head_epochs": 5, "windows_per_epoch": 2048}
    options = {"stream_column": "point", "target": "displacement", "window": 48, "progress": False}

    def make(out):
        export_with_plan(edgets.train("fra", wall_history, out=out, settings=settings, **options), "fra")

    return edgets.load_engine(made_once("fra", make) / "fra.onnx")
