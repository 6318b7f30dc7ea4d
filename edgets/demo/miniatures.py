"""Each model at its smallest, trained for a few steps on simulated data.

They run all the code of training and every kind of layer, and are of no use for watching anything.
`edgets doctor --full` trains them, and the engines that it runs are exported from them.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from edgets._api import train
from edgets.demo import flotation, mixer, pump, slope, thickener
from edgets.pipeline.runs import load_run
from edgets.training.device import choose_device
from edgets_runtime.core.errors import DeviceError
from edgets_runtime.engines.doctor import Finding
from edgets_runtime.engines.gpu import find_gpu

_START = datetime(2026, 1, 1, tzinfo=timezone.utc)
_FEW_STEPS = {"epochs": 2, "windows_per_epoch": 128}
_NARROW = _FEW_STEPS | {"width": 8}
_ONE_LAYER = _NARROW | {"graph_layers": 1, "encoder_layers": 1}


class Miniature(NamedTuple):
    """How to train one model at its smallest.

    `data` writes what it needs into a folder, and returns the arguments of `train` that describe it.
    """

    task: str
    data: Callable[[Path], dict[str, Any]]
    settings: Mapping[str, object]


def _pump_table(faults: list[pump.Fault]) -> pd.DataFrame:
    channels = pump.simulate(1500, 0, faults)
    table = pd.DataFrame({name: channels[name] for name in ("flow", "current", "vibration")})
    return table.assign(time=pd.date_range(_START, periods=len(table), freq="s"))


def _pump(folder: Path) -> dict[str, Any]:
    return {"data": _pump_table([]), "window": 16}


def _pump_at_speed(folder: Path) -> dict[str, Any]:
    """With a condition, so that the network on the conditions runs too."""
    return _pump(folder) | {"condition": "flow"}


def _pump_ahead(folder: Path) -> dict[str, Any]:
    return _pump(folder) | {"horizon": 4}


def _pump_with_faults(folder: Path) -> dict[str, Any]:
    kinds = [("worn bearing", {"vibration": 1.2}), ("blocked strainer", {"flow": -7.0})] * 3
    faults = [pump.Fault(name, 100 + 230 * i, 100, 5, effects) for i, (name, effects) in enumerate(kinds)]
    table = _pump_table(faults)
    labels = np.full(len(table), "normal", object)
    for fault in faults:
        labels[fault.start : fault.start + fault.length] = fault.name
    return {"data": table.assign(fault=labels), "label_column": "fault", "window": 16}


def _thickener(folder: Path) -> dict[str, Any]:
    thickener.write_csv(folder / "thickener.csv", thickener.simulate(800, 0, _START))
    return {"data": folder / "thickener.csv", "target": "density", "categorical": "ore", "window": 32}


def _mixer(folder: Path) -> dict[str, Any]:
    files = [folder / "mixer.csv", folder / "lab.csv"]
    mixer.write_csv(files[0], files[1], mixer.simulate(40, 0, _START))
    return {"data": files, "target": "mooney", "static": "weight", "categorical": "recipe", "window": 16}


def _flotation(folder: Path) -> dict[str, Any]:
    data = flotation.simulate(1500, 0, _START).drop(columns="grade")
    return {"data": data, "target": "silica", "lab_delay": "4h", "window": 16}


def _wall(folder: Path) -> dict[str, Any]:
    points = {"P1": slope.Point(behaviour="stable"), "P2": slope.Point(behaviour="creeping")}
    data = slope.simulate(points, 20, step_minutes=60).write_csv(folder / "wall.csv")
    return {"data": data, "stream_column": "point", "target": "displacement", "window": 24}


# By model, and after a dash by task if a model is here twice.
MINIATURES = {
    "dbdp": Miniature("detect", _pump, _FEW_STEPS | {"kernel": 5}),
    "dbdpc": Miniature("forecast", _pump_ahead, _FEW_STEPS | {"kernel": 5}),
    "finder": Miniature("changepoint", _thickener, _NARROW | {"filters": 8}),
    "fra": Miniature("risk", _wall, _NARROW | {"head_epochs": 2, "head_layers": 1, "examples": 512}),
    "fusformer": Miniature("regress", _mixer, _NARROW | {"remembered": 8}),
    "fusformer-estimate": Miniature("estimate", _flotation, _NARROW),
    "fusionformer": Miniature("forecast", _pump_ahead, _NARROW | {"segment": 4}),
    "gin": Miniature("detect", _pump_at_speed, _ONE_LAYER),
    "linear": Miniature("detect", _pump, {}),
    "proto": Miniature("classify", _pump_with_faults, _ONE_LAYER | {"embedding": 16, "pretraining": 1}),
}


def train_miniature(name: str, folder: Path, device: str) -> Path:
    """Train it in `folder`, and return its run."""
    model, (task, data, settings) = name.partition("-")[0], MINIATURES[name]
    return train(
        model, task=task, out=folder / name, settings=settings, device=device, progress=False, **data(folder)
    )


def prove_training(folder: Path) -> Iterator[Finding]:
    """Train each model on the GPU, or on the CPU if PyTorch cannot use one."""
    try:
        device = choose_device("cuda").type
        yield Finding("PyTorch", f"{torch.__version__}, on {torch.cuda.get_device_name()}")
    except DeviceError as error:
        device = "cpu"
        mend = "Training will run on the CPU." if find_gpu() and torch.version.cuda else None
        why = f" {error}" if torch.cuda.is_available() else " It finds no CUDA device."
        yield Finding("PyTorch", f"{torch.__version__}, on the CPU.{why}", mend)
    for model in MINIATURES:
        try:
            yield Finding(f"train {model}", _trained(model, folder, device))
        except Exception as error:  # whatever it is, the report is where it belongs
            mend = "Train with --device cpu, and send us this report."
            yield Finding(f"train {model}", f"FAILED on {device}: {error!r}", mend)


def _trained(model: str, folder: Path, device: str) -> str:
    started = time.perf_counter()
    record = load_run(train_miniature(model, folder, device)).record
    said = f"on {device} in {time.perf_counter() - started:.1f} s"
    if record.history:
        said += f", to a validation loss of {record.history[-1]['validation']:.4g}"
    if device == "cuda":
        same = load_run(train_miniature(model, folder, device)).record.weights_sha256 == record.weights_sha256
        said += f". The same seed gave {'the same' if same else 'other'} weights"
    return said
