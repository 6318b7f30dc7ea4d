import shutil

import pytest

from tests.classify.faults import TRAINED, faulty, write
from tests.support import HAS_BUILDER, cli, export_with_plan


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    return write(tmp_path_factory.mktemp("faults") / "faults.csv", faulty(TRAINED * 5, seed=2))


@pytest.fixture(scope="session")
def proto_run(run_of, labelled, made_once):
    options = ("--model", "proto", "--data", labelled, "--label-column", "fault", "--set", "epochs=1")
    return made_once("proto-run", lambda out: cli("train", *options, "--from", run_of("gin"), "--out", out))


@pytest.fixture(scope="session")
def exported(proto_run, made_once):
    """The one export: a plan where it can be built, which brings its ONNX file with it."""
    folder = made_once("proto-engine", lambda folder: export_with_plan(proto_run, "proto", folder))
    return folder / ("proto.plan" if HAS_BUILDER else "proto.onnx")


@pytest.fixture
def proto(exported, tmp_path):
    """A copy of the engine, in a folder of its own for what it is taught."""
    for path in exported.parent.glob("proto.*"):
        shutil.copy(path, tmp_path)
    return tmp_path / "proto.onnx"
