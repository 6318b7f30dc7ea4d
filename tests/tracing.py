"""Fewer and quicker traces, since tracing is most of what an export costs.

The exporter that edgets uses takes 3 to 13 seconds for a model, and PyTorch's older one under a second.
Every model goes through the real one at least once. Tests that are about something else, and only need
engines of their own, get the older one. Each export still checks its graph against the module.

PYTEST_DONT_REWRITE: `tests.support` imports this before pytest loads it as a plugin.
"""

import io
import warnings
from contextlib import contextmanager
from importlib.util import find_spec
from unittest.mock import patch

import pytest

NOT_ABOUT_EXPORT = (
    "tests/cli/test_end_to_end.py::test_on_the_real_rig",
    "tests/connectors/",
    "tests/console/",
    "tests/delivery/",
    "tests/detect/",
    "tests/evaluation/",
    "tests/models/test_gin.py",
    "tests/server/",
    "tests/signals/",
    "tests/store/",
    "tests/training/test_data.py",
    "tests/training/test_detect.py",
    "tests/training/test_retrain.py",
    "tests/training/test_selection.py",
)


def real_trace(*arguments):
    from edgets_export.graph import trace

    return trace(*arguments)


def quick_trace(module, inputs, outputs):
    import onnx
    import torch

    from edgets_export.graph import OPSET

    with io.BytesIO() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            tuple(tensor[:3].clone() for tensor in inputs.values()),
            file,
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs)},
            opset_version=OPSET,
            dynamo=False,
        )
        return onnx.load_from_string(file.getvalue())


@contextmanager
def tracing_with(trace):
    if not find_spec("torch"):  # an environment that borrows its training
        yield
        return
    with patch("edgets_export.engine.trace", trace):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Choose the exporter for a test, and for the fixtures that it is the first to ask for."""
    if not item.nodeid.startswith(NOT_ABOUT_EXPORT):
        return (yield)
    with tracing_with(quick_trace):
        return (yield)


@pytest.fixture(scope="session")
def tracing_once(made_once):
    """Gives a context in which every export of the module with one key shares one real trace."""

    def tracing_once(key):
        def remembered(*arguments):
            import onnx

            def write(folder):
                onnx.save(real_trace(*arguments), folder / "trace.onnx")

            return onnx.load(made_once(("trace", key), write) / "trace.onnx")

        return tracing_with(remembered)

    return tracing_once
