"""onnxruntime, on the CPU or through one of its GPU providers. The latter never ran on a GPU."""

import re
import sys
from collections.abc import Mapping
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from edgets_runtime.core.errors import DeviceError, EngineError
from edgets_runtime.core.extras import needs_extra
from edgets_runtime.engines.backends import MAX_BATCH, run_in_batches
from edgets_runtime.engines.manifest import Arrays
from edgets_runtime.engines.packages import installed_version

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
NAMES = {CPU: "onnxruntime", CUDA: "onnxruntime-cuda", TENSORRT: "onnxruntime-tensorrt"}


class NumpyTooNewError(EngineError):
    """onnxruntime is whole, but was compiled for numpy 1."""


def import_onnxruntime() -> Any:
    try:
        with needs_extra("cpu", "Running an engine"):
            import onnxruntime
    except ImportError as error:
        # Before 1.19 the error is empty. The wheel must stay: a Jetson's cannot be had again from PyPI.
        version = installed_version("onnxruntime-gpu") or installed_version("onnxruntime") or ""
        if version.startswith(("1.17.", "1.18.")) and not np.__version__.startswith("1."):
            raise NumpyTooNewError(
                f'onnxruntime {version} needs numpy 1, not {np.__version__}. Run: pip install "numpy==1.26.*"'
            ) from error
        raise EngineError(f"onnxruntime is installed, but does not load: {error!r}.") from error
    if not hasattr(onnxruntime, "InferenceSession"):
        raise EngineError("onnxruntime is half removed. `edgets doctor` names the mend.")
    return onnxruntime


def linked_versions() -> dict[str, int]:
    """The major versions of "CUDA" and "TensorRT" that onnxruntime-gpu needs, as far as they can be told.

    Its metadata does not name TensorRT, so they are read from the library names in its TensorRT provider.
    """
    folder = Path(import_onnxruntime().__file__).with_name("capi")
    content = b"".join(path.read_bytes() for path in folder.glob("*onnxruntime_providers_tensorrt.*"))
    names = {"CUDA": rb"(?:cudart|cublas)(?:\.so\.|64_)(\d+)", "TensorRT": rb"nvinfer(?:\.so\.|_)(\d+)"}
    return {name: int(found[1]) for name, pattern in names.items() if (found := re.search(pattern, content))}


class OnnxRuntime:
    """Runs a graph in onnxruntime.

    `providers` gives the options of each GPU provider, best first. The first must be the one in use.
    """

    def __init__(
        self, model: bytes, threads: int = 1, providers: Mapping[str, Mapping[str, str]] | None = None
    ) -> None:
        onnxruntime = import_onnxruntime()
        chain = {**(providers or {}), CPU: {}}
        wanted = next(iter(chain))
        self.name = NAMES[wanted]
        self.device = "cpu" if wanted == CPU else "cuda"
        self._error = EngineError if wanted == CPU else DeviceError

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3
        # A box that waits for the next sample should not burn a core doing so.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        # Its fused int8 kernels saturate on some CPUs. Computed as written, int8 is the same on all.
        options.add_session_config_entry("session.disable_quant_qdq", "1")
        try:
            # It prints a provider's failure to standard output, which is for results.
            with redirect_stdout(sys.stderr) if providers else nullcontext():
                session = onnxruntime.InferenceSession(
                    model,
                    options,
                    providers=list(chain),
                    provider_options=list(chain.values()),
                    # On a CPU that fused kernel is slower than its two parts.
                    disabled_optimizers=[] if providers else ["SkipLayerNormFusion"],
                )
        except Exception as error:  # onnxruntime's errors have no base class of their own
            raise self._error(
                f"onnxruntime {onnxruntime.__version__} cannot load the graph: {error}"
            ) from error
        # A provider that fails, now or in a later run, is replaced by the next, and nothing is raised.
        session.disable_fallback()
        if (used := session.get_providers()[0]) != wanted:
            raise DeviceError(f"{wanted} did not start, and onnxruntime took {used} in its place")
        self._session = session
        self._outputs = [output.name for output in session.get_outputs()]

    def run(self, inputs: Arrays) -> Arrays:
        # The TensorRT provider refuses a batch beyond its profile.
        return self._run(inputs) if self.device == "cpu" else run_in_batches(self._run, inputs, MAX_BATCH)

    def _run(self, inputs: Arrays) -> Arrays:
        try:
            return dict(zip(self._outputs, self._session.run(self._outputs, inputs), strict=True))
        except Exception as error:
            raise self._error(f"{self.name} failed: {error}") from error

    def close(self) -> None:
        self._session = None
