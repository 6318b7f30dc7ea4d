"""What every GPU back end must do. `pytest -m gpu` asks it of those on a real GPU."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import edgets
from edgets_runtime.engines.candidates import cpu_candidate, gpu_candidates
from edgets_runtime.engines.gpu import find_gpu
from edgets_runtime.engines.onnx_file import read_onnx
from tests.engines import mixed
from tests.support import cli

REAL = ("tensorrt", "tensorrt-rtx", "onnxruntime-tensorrt", "onnxruntime-cuda")


@pytest.fixture(
    params=[
        "fake tensorrt",
        "fake tensorrt-rtx",
        *(pytest.param(name, marks=pytest.mark.gpu) for name in REAL),
    ]
)
def start(request):
    """From an engine's path to the back end under test, past its self-test."""
    name = request.param.removeprefix("fake ")
    if name != request.param:
        request.getfixturevalue("plug_in")(name.replace("-", "_"))
    if (gpu := find_gpu()) is None:
        pytest.skip("there is no NVIDIA GPU")

    def start(path):
        for candidate in gpu_candidates(read_onnx(path), None, gpu, threads=1):
            if candidate.name == name:
                return closing(candidate.start())
        pytest.skip(f"{name} is not installed")

    return start


@pytest.fixture
def agrees(mixed_in):
    cpu = cpu_candidate(read_onnx(mixed_in("fp32")), threads=1).start()

    def agrees(outputs, inputs):
        expected = cpu.run(inputs)
        assert outputs.keys() == expected.keys()
        for name, wanted in expected.items():
            # Tight enough that TF32 would fail.
            np.testing.assert_allclose(outputs[name], wanted, rtol=0, atol=5e-5, strict=True)

    return agrees


def test_any_run_of_batch_sizes_gives_the_answers_of_the_cpu(start, agrees, mixed_in):
    sizes = [1, 2, *[7] * 5, 256, 257, 7, 1000, *np.repeat([3, 4, 5, 6], 4), 7, 1]
    batches = [mixed.inputs(size, seed) for seed, size in enumerate(sizes)]
    with start(mixed_in("fp32")) as backend:
        assert backend.device == "cuda"
        answers = [backend.run(batch) for batch in batches]
    for outputs, batch in zip(answers, batches, strict=True):  # they outlive later runs, and the back end
        agrees(outputs, batch)


def test_it_runs_on_another_thread_than_the_one_that_loaded_it(start, agrees, mixed_in):
    batches = [mixed.inputs(9, seed) for seed in range(5)]
    with start(mixed_in("fp32")) as backend, ThreadPoolExecutor(1) as worker:
        for outputs, batch in zip(worker.map(backend.run, batches), batches, strict=True):
            agrees(outputs, batch)


def test_two_engines_share_the_gpu(start, agrees, mixed_in):
    with start(mixed_in("fp32")) as first, start(mixed_in("fp32")) as second:
        for seed in range(8):
            batch = mixed.inputs(5, seed)
            agrees((first, second)[seed % 2].run(batch), batch)


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_a_huge_fault_scores_high(start, mixed_in, precision):
    batch = mixed.inputs(3)
    batch["window"][:, -1, 0] = [1e7, -1e30, 1e30]
    with start(mixed_in(precision)) as backend:
        scores = backend.run(batch)["score"]
    assert np.isfinite(scores).all()
    assert (scores > 100).all()


def test_a_closed_back_end_refuses_to_run(start, mixed_in):
    with start(mixed_in("fp32")) as backend:
        backend.close()
    with pytest.raises(edgets.DeviceError):
        backend.run(mixed.inputs(1))


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_gin_passes_the_doctor_on_a_real_gpu(engine_of, precision):
    if find_gpu() is None:
        pytest.skip("there is no NVIDIA GPU")
    engine = engine_of("gin", "detect", precision)
    assert edgets.load_engine(engine, device="cuda").describe()["device"] == "cuda"
    cli("doctor", "--engine", engine)
