"""Write an engine into a Triton model repository."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import DTypeLike

from edgets_export.step.metadata import Metadata
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.backends import MAX_BATCH
from edgets_runtime.engines.onnx_file import OnnxFile

log = logging.getLogger(__name__)

_CONFIG = """\
name: "{name}"
backend: "onnxruntime"
max_batch_size: {max_batch}

{tensors}

{batching}

# TF32 is on by default, and would round the inputs of every fp32 product to 10 bits.
optimization {{
  execution_accelerators {{
    gpu_execution_accelerator {{ name: "cuda" parameters {{ key: "use_tf32" value: "0" }} }}
  }}
}}
"""
_DYNAMIC = "dynamic_batching { max_queue_delay_microseconds: 1000 }"
_SEQUENCE = """\
sequence_batching {{
  # Triton forgets a sequence that is idle for longer, and by default that is one second.
  max_sequence_idle_microseconds: {idle}
  oldest {{ max_candidate_sequences: {streams} max_queue_delay_microseconds: 1000 }}
  state {{
    input_name: "state" output_name: "next_state" {state}
    initial_state {{ name: "zeros" {state} zero_data: true }}
  }}
}}"""
_IDLE_SECONDS = 30 * 86_400
_STREAMS = 1024


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot hold a Triton model.

    `folder` is a model's own, within the repository. Triton takes its name for the model's.
    """
    if not re.fullmatch(r"[\w.-]+", folder.name):
        raise ConfigError(f"{folder.name!r} cannot name a Triton model.")
    for each in (folder.parent, folder):
        if each.exists() and not each.is_dir():
            raise ConfigError(f"With --format triton, --out names a folder, and {each} is a file.")


def write_model(engine: OnnxFile, folder: Path) -> None:
    reference = engine.reference
    tensors = [
        *(
            _declare("input", name, tensor.dtype, tensor.shape[1:])
            for name, tensor in reference.inputs.items()
        ),
        *(
            _declare("output", name, tensor.dtype, tensor.shape[1:])
            for name, tensor in reference.outputs.items()
        ),
    ]
    _write(folder, engine.content, tensors, _DYNAMIC)
    if offsets := [f"{each.name} {each.offset!r}" for each in engine.manifest.channels if each.offset]:
        log.warning(
            "Triton's clients must subtract these offsets in float64, and add them to a forecast: %s.",
            ", ".join(offsets),
        )


def write_sequence_model(content: bytes, metadata: Metadata, folder: Path) -> None:
    """Write a step graph, whose state Triton keeps for each sequence of requests."""
    graph, tensors = onnx.load_from_string(content).graph, []
    for kind, values in (("input", graph.input), ("output", graph.output)):
        for value in (each for each in values if each.name not in ("state", "next_state")):
            tensor = value.type.tensor_type
            dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
            tensors.append(
                _declare(kind, value.name, dtype, [each.dim_value for each in tensor.shape.dim[1:]])
            )
    state = _form(metadata.dtype, [metadata.state_size])
    _write(
        folder, content, tensors, _SEQUENCE.format(idle=_IDLE_SECONDS * 10**6, streams=_STREAMS, state=state)
    )


def _write(folder: Path, content: bytes, tensors: list[str], batching: str) -> None:
    config = _CONFIG.format(
        name=folder.name, max_batch=MAX_BATCH, tensors="\n".join(tensors), batching=batching
    )
    write_whole(folder / "1" / "model.onnx", content)
    write_whole(folder / "config.pbtxt", config.encode())


def _declare(kind: str, name: str, dtype: DTypeLike, shape: Sequence[int]) -> str:
    return f'{kind} {{ name: "{name}" {_form(dtype, shape)} }}'


def _form(dtype: DTypeLike, shape: Sequence[int]) -> str:
    data_type = np.dtype(dtype).name.replace("float", "fp").upper()
    # Triton leaves the batch out of `dims`, and takes no empty list. One value a window needs a reshape.
    dims = f"dims: {list(shape)}" if shape else "dims: [1] reshape { shape: [] }"
    return f"data_type: TYPE_{data_type} {dims}"
