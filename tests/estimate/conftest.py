import pytest

import edgets
from tests.console.browsing import browser, page  # noqa: F401
from tests.console.conftest import serve  # noqa: F401
from tests.estimate.line import OPTIONS, past
from tests.support import export_with_plan


@pytest.fixture(scope="session")
def grade_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("grade")
    return edgets.train("linear", past(), out=out, running="feed > 100", **OPTIONS)


@pytest.fixture(scope="session")
def grade_path(grade_run):
    return export_with_plan(grade_run, "grade")


@pytest.fixture(scope="session")
def grade(grade_path):
    return edgets.load_engine(grade_path)
