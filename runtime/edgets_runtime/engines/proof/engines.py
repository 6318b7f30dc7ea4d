"""Run a small engine of each task on every back end present, for its errors and its speed."""

import os
import tarfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from edgets_runtime.engines.backends import MAX_BATCH, Backend
from edgets_runtime.engines.bench import time_runs
from edgets_runtime.engines.builder import build_plan
from edgets_runtime.engines.candidates import Candidate, cpu_candidate, gpu_candidates
from edgets_runtime.engines.doctor import Finding
from edgets_runtime.engines.flavours import RTX, import_flavour
from edgets_runtime.engines.gpu import find_gpu
from edgets_runtime.engines.manifest import Reference
from edgets_runtime.engines.onnx_file import OnnxFile, read_onnx
from edgets_runtime.engines.packages import is_installed
from edgets_runtime.engines.plan_file import WORKSPACE_MIB
from edgets_runtime.engines.proof.findings import INDENT, attempt
from edgets_runtime.engines.self_test import cases_at, worst_error

ARCHIVE = Path(__file__).with_name("engines.tar.xz")  # made by .ci/make-proof-engines

_BATCHES = (1, 7, 64, MAX_BATCH)  # as many as TensorRT keeps CUDA graphs for
_SECONDS = 0.05  # of timing, for each batch size


def packaged_engines(folder: Path) -> Iterator[OnnxFile]:
    """Unpack them into `folder`."""
    with tarfile.open(ARCHIVE) as archive:
        for member in archive:
            path, content = folder / Path(member.name).name, archive.extractfile(member)
            path.write_bytes(content.read() if content else b"")
            yield read_onnx(path)


def prove_engines(folder: Path) -> Iterator[Finding]:
    """Try each packaged engine on each back end.

    `folder` is for scratch files. With no GPU, TensorRT-RTX still builds each plan.
    """
    gpu = find_gpu()
    with _cache_in(folder / "cache"):
        for file in packaged_engines(folder):
            on_gpu = gpu_candidates(file, None, gpu, threads=1) if gpu else []
            for candidate in (*on_gpu, cpu_candidate(file, threads=1)):
                yield attempt(file.path.stem, candidate.name, partial(_run, candidate))
            if not gpu and is_installed(RTX):
                yield attempt(file.path.stem, "tensorrt-rtx", partial(_build, file))


def _run(candidate: Candidate) -> tuple[str, bool]:
    started = time.perf_counter()
    candidate.start().close()
    again = time.perf_counter()  # the second start shows what the caches save, and that they are sound
    with closing(candidate.start()) as backend:
        lines = [f"starts in {again - started:.2f} s, and again in {time.perf_counter() - again:.2f} s"]
        errors = []
        for batch in _BATCHES:
            error, seconds = _measure(backend, candidate.file.reference, batch)
            errors.append(error)
            lines.append(
                f"batch {batch:3}: error {error:7.2%} of that allowed, "
                f"{seconds * 1e3:8.3f} ms, {batch / seconds:8.0f} windows/s"
            )
    return INDENT.join(lines), all(error <= 1 for error in errors)


def _measure(backend: Backend, reference: Reference, batch: int) -> tuple[float, float]:
    """The worst error as a share of its tolerance, and the median seconds for a batch."""
    errors = []
    seconds = float(np.median(time_runs(backend, reference, batch, _SECONDS)))
    # Each window takes each place once, so that an answer left over from the run before cannot pass.
    for shift in range(len(reference.inputs["window"].array())):
        inputs, expected, tolerances = cases_at(reference, np.arange(batch) + shift)
        errors.append(worst_error(backend.run(inputs), expected, tolerances))
    return float(np.max(errors)), seconds


def _build(file: OnnxFile) -> tuple[str, bool]:
    started = time.perf_counter()
    plan = build_plan(import_flavour(RTX), file, MAX_BATCH, WORKSPACE_MIB)
    took = time.perf_counter() - started
    return f"builds a plan of {len(plan) // 1000} kB in {took:.1f} s, which needs a GPU to run", True


@contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    """So that every plan is really built, and none is left in the box's own cache."""
    before = os.environ.get("EDGETS_CACHE_DIR")
    os.environ["EDGETS_CACHE_DIR"] = str(folder)
    try:
        yield
    finally:
        del os.environ["EDGETS_CACHE_DIR"]
        os.environ.update({"EDGETS_CACHE_DIR": before} if before else {})
