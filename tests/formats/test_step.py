"""Gateways are written against a step graph's inputs, outputs and metadata, which `v4/step.json` holds."""

import json
from pathlib import Path

import onnxruntime
import pytest

import edgets
from edgets_export.step.export import check_step
from edgets_runtime.core.errors import ConfigError
from tests.detect.plant import BEARING, DAY
from tests.detect.support import HEALTHY, changed
from tests.stepping import Gateway

FOLDER = Path(__file__).parent


def contract(content):
    """All but the size of the state, which a caller reads from the metadata."""
    session = onnxruntime.InferenceSession(content)
    entries = session.get_modelmeta().custom_metadata_map
    about = json.loads(entries.pop("edgets.step"))
    del about["provenance"], about["state_size"]
    tensors = (*session.get_inputs(), *session.get_outputs())
    forms = [[each.name, each.type, "size" if "state" in each.name else each.shape[1:]] for each in tensors]
    return {"tensors": forms, "edgets.step": about} | dict(sorted(entries.items()))


def test_version_1_is_still_written():
    gateway = Gateway(edgets.load_engine(FOLDER / "v4/subjects/gearbox.onnx"), high={"bearing": 85})
    assert contract(gateway.content) == json.loads((FOLDER / "v4/step.json").read_text())


def test_a_detector_of_350be40_has_a_step_graph():
    gateway = Gateway(edgets.load_engine(FOLDER / "v3/detector/gearbox.onnx"))
    assert gateway.alarms(HEALTHY[:DAY], changed(HEALTHY[:DAY], (BEARING, 20, 0.5))) == [set(), {BEARING}]


def test_one_of_90df62b_has_none():
    with pytest.raises(ConfigError, match="Train it again"):
        check_step(edgets.load_engine(FOLDER / "v1/tank.onnx").manifest, {})
