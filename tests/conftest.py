"""Small trained engines, made once for all tests."""

import fcntl
import gc
import os
import re
import shutil
import signal

import pytest

import edgets
from benchmarks.common import DATA
from tests.support import START, TRAINING_ROWS, quick_settings, write_pump

pytest_plugins = ["tests.site_fixtures", "tests.tracing"]

# These start first, so that no worker is left with a long file while the others stand idle.
SLOW = (
    "tests/fleet/",
    "tests/cli/",
    "tests/engines/",
    "tests/changepoint/",
    "tests/console/",
    "tests/connectors/",
)


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, which a test's processes would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.set_threshold(50_000)  # with PyTorch loaded, the default spends a fourteenth of the time collecting


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(SLOW))


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives the folder of a key. The first worker to ask fills it by `make(folder)`, and the others wait."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def made_once(key, make):
        folder = shared / "-".join(("once", *re.findall(r"\w+", str(key))))
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                folder.mkdir()
                try:
                    make(folder)
                except BaseException:
                    shutil.rmtree(folder)
                    raise
        return folder

    return made_once


@pytest.fixture(scope="session")
def shared_data():
    if not DATA.is_dir():
        pytest.skip(f"the public data sets are not in {DATA}. EDGETS_DATA names their folder")
    return DATA


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    """A healthy simulated pump."""
    return write_pump(tmp_path_factory.mktemp("data") / "history.csv", TRAINING_ROWS, seed=0, start=START)


@pytest.fixture(scope="session")
def run_of(history, made_once):
    """From a model and a task to its run on `history`. Copy it before changing it."""

    def run_of(model, task="detect"):
        options = {"task": task, "settings": quick_settings(model), "progress": False}
        return made_once(("run", model, task), lambda out: edgets.train(model, history, out=out, **options))

    return run_of


@pytest.fixture(scope="session")
def engine_of(run_of, made_once, tracing_once):
    """From a model, a task and a precision to the path of its ONNX engine. Copy it before changing it."""

    def engine_of(model, task="detect", precision="fp32"):
        def export(folder):
            with tracing_once((model, task)):
                edgets.export(run=run_of(model, task), out=folder / f"{model}.onnx", precision=precision)

        return made_once(("engine", model, task, precision), export) / f"{model}.onnx"

    return engine_of


@pytest.fixture(scope="session")
def detector(engine_of):
    """The loaded `linear` detector: window 32, a row a second."""
    return edgets.load_engine(engine_of("linear"))
