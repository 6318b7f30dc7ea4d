import pytest

import edgets
from edgets.demo import thickener
from tests.support import START, export_with_plan

QUICK = {"context": 2, "width": 8, "filters": 16, "epochs": 12}


@pytest.fixture(scope="session")
def finder_path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("thickener")
    thickener.write_csv(folder / "history.csv", thickener.simulate(2500, 0, START))
    roles = {"target": "density", "categorical": "ore"}
    run = edgets.train(
        "finder",
        folder / "history.csv",
        out=folder / "run",
        window=32,
        settings=QUICK,
        progress=False,
        **roles,
    )
    return export_with_plan(run, "finder")


@pytest.fixture(scope="session")
def finder(finder_path):
    return edgets.load_engine(finder_path)
