import functools
import gc
import shutil
import sys

import pytest

from edgets_runtime.engines import candidates, doctor
from edgets_runtime.engines import gpu as gpu_module
from edgets_runtime.engines.backends import onnxruntime as onnxruntime_backend
from edgets_runtime.engines.flavours import import_flavour


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("EDGETS_CACHE_DIR", str(folder))
    return folder


@pytest.fixture(autouse=True)
def packages(monkeypatch):
    """Installed versions, for a test to change. It starts as a box with the CPU package."""
    versions = {"onnxruntime": "1.20.0", "cuda-bindings": "12.9.0"}
    for module in (doctor, candidates, onnxruntime_backend):
        monkeypatch.setattr(module, "installed_version", versions.get)
    return versions


@pytest.fixture
def no_gpu(monkeypatch):
    """A box with no driver, even where the tests run on one that has."""

    def absent():
        raise OSError("libcuda.so.1: cannot open shared object file")

    monkeypatch.setattr(gpu_module, "_load_driver", absent)


@pytest.fixture
def plug_in(monkeypatch):
    """From a flavour of TensorRT to a fake GPU. The test fails if it is misused, or if anything leaks."""
    pytest.importorskip("tensorrt_rtx")
    bindings = pytest.importorskip("cuda.bindings")
    import onnxruntime

    from tests.engines import fake_gpu

    fake_gpu.LOGGERS.append(import_flavour("tensorrt_rtx").logger)
    monkeypatch.delenv("NVIDIA_TF32_OVERRIDE", raising=False)
    plugged = []

    def plug_in(flavour):
        gpu = fake_gpu.FakeGpu(flavour)
        plugged.append(gpu)
        for name in ("tensorrt", "tensorrt_rtx"):
            monkeypatch.setitem(sys.modules, name, gpu.trt if name == flavour else None)
        monkeypatch.setattr(bindings, "runtime", gpu.cuda)
        monkeypatch.setattr(gpu_module, "_load_driver", lambda: gpu.driver)
        monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
        import_flavour.cache_clear()
        return gpu

    yield plug_in
    import_flavour.cache_clear()
    for gpu in plugged:
        if gpu.leaks():
            gc.collect()
        assert not gpu.misuses
        assert not gpu.leaks()


@pytest.fixture
def gpu(plug_in):
    return plug_in("tensorrt")


@pytest.fixture(scope="session")
def export_mixed(tracing_once):
    import torch

    from edgets_export.engine import export_engine
    from tests.engines import mixed

    def export_mixed(path, format="onnx", precision="fp32", manifest=mixed.MANIFEST):
        examples = {name: torch.from_numpy(array) for name, array in mixed.inputs(100).items()}
        with tracing_once("mixed"):
            export_engine(mixed.module(), examples, manifest, path, format, precision)
        return path

    return export_mixed


@pytest.fixture(scope="session")
def mixed_in(export_mixed, tmp_path_factory):
    """From a precision to the path of the engine of `mixed`."""
    return functools.cache(
        lambda precision: export_mixed(tmp_path_factory.mktemp("mixed") / "mixed.onnx", precision=precision)
    )


@pytest.fixture
def mixed_engine(mixed_in, tmp_path):
    return shutil.copy(mixed_in("fp32"), tmp_path / "mixed.onnx")
