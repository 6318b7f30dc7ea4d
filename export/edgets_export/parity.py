"""Check a graph against the module that it came from."""

from dataclasses import dataclass

import numpy as np
import torch

from edgets_export.module import Exportable
from edgets_runtime.core.errors import ExportError
from edgets_runtime.engines import manifest as stored
from edgets_runtime.engines.backends import Backend, run_in_batches
from edgets_runtime.engines.engine import LARGEST
from edgets_runtime.engines.manifest import Arrays, Manifest, Reference
from edgets_runtime.engines.self_test import disagreement

BATCH_SIZES = (1, 7, 64, 256)
_FAULTS = 64
_REFERENCES = 6


@dataclass(frozen=True)
class Tolerance:
    """How far an engine of one precision may differ from PyTorch.

    Attributes:
        export: The error allowed, as a share of an output's natural size plus the window's largest departure.
        load: The same for the self-test. A GPU rounds a reduced graph in its own way, so it gets more room.
        tie: An alarm level this close to its threshold may fall on either side.
    """

    export: float
    load: float
    tie: float


TOLERANCES = {
    "fp32": Tolerance(export=2e-3, load=2e-3, tie=1e-4),
    "fp16": Tolerance(export=1e-2, load=2e-2, tie=1e-2),
    "int8": Tolerance(export=5e-2, load=1e-1, tie=5e-2),
}


@dataclass(frozen=True)
class Cases:
    """Inputs, PyTorch's outputs for them, and the size against which each output's error counts."""

    inputs: Arrays
    expected: Arrays
    sizes: Arrays

    def __len__(self) -> int:
        return len(next(iter(self.inputs.values())))

    @property
    def normal(self) -> Arrays:
        """The inputs that have no fault laid over them."""
        return {name: array[:-_FAULTS] for name, array in self.inputs.items()}

    def tolerances(self, tolerance: float) -> Arrays:
        # Float32 itself blurs an output that is far from zero.
        return {
            name: (tolerance * size + 8 * np.spacing(np.abs(self.expected[name]))).astype(np.float32)
            for name, size in self.sizes.items()
        }

    def reference(self, tolerance: float) -> Reference:
        """A few of the cases, from normal data to the largest fault, for every load to replay."""
        rows = np.linspace(0, len(self) - 1, _REFERENCES).round().astype(int)
        rows[-2] = len(self) - _FAULTS * 3 // 4 if len(self) > _FAULTS else rows[-2]
        return Reference(
            *(
                {name: stored.Tensor.of(array[rows]) for name, array in arrays.items()}
                for arrays in (self.inputs, self.expected, self.tolerances(tolerance))
            )
        )


@dataclass(frozen=True)
class Parity:
    """How closely a graph matches its module.

    `error` is the largest, as a share of the output's size. `changed` counts alarm decisions.
    """

    error: float
    changed: int


@torch.no_grad()
def make_cases(module: Exportable, examples: dict[str, torch.Tensor]) -> Cases:
    """The real examples, followed by some of them with faults laid over."""
    count = len(next(iter(examples.values())))
    faulty = module.with_faults(
        {name: tensor[torch.arange(_FAULTS) % count] for name, tensor in examples.items()}
    )
    inputs = {name: torch.cat([tensor, faulty[name]]) for name, tensor in examples.items()}
    expected = {name: output.numpy() for name, output in zip(module.outputs, module(**inputs), strict=True)}

    sizes = {}
    for name, output in expected.items():
        if not np.isfinite(output).all():
            raise ExportError(f"The trained model gives a {name} that is not a number. Train it again.")
        unit = module.units().get(name, torch.ones(())).numpy()
        departure = np.abs(output - np.median(output[:count], axis=0)) / unit
        largest = departure.max(axis=tuple(range(1, output.ndim)), keepdims=True)
        sizes[name] = np.broadcast_to(unit * (1 + largest), output.shape)
    return Cases({name: tensor.numpy() for name, tensor in inputs.items()}, expected, sizes)


def extremes(examples: Arrays) -> Arrays:
    """Windows with the largest readings that an engine lets in: in one channel, and in many at once."""
    count = len(examples["window"])
    inputs = {name: array[np.arange(_FAULTS) % count] for name, array in examples.items()}
    random = np.random.default_rng(0)
    length, channels = inputs["window"].shape[1:]
    spans = (slice(-1, None), slice(length // 2, None), slice(1), slice(None))
    for index, window in enumerate(inputs["window"]):
        part = window[spans[index % len(spans)]]
        if index < _FAULTS * 3 // 4:
            part[:, index // len(spans) % channels] = random.choice([-LARGEST, LARGEST])
        else:
            part[:] = random.choice([-LARGEST, LARGEST], part.shape)
    return inputs


def check_extremes(
    reduced: Backend, full: Backend, module: Exportable, inputs: Arrays, manifest: Manifest
) -> None:
    """However large a fault, reduced precision must give a number and an alarm wherever fp32 does."""
    actual, expected = reduced.run(inputs), full.run(inputs)
    for name, output in actual.items():
        if (np.isfinite(expected[name]) & ~np.isfinite(output)).any():
            raise _refusal(f"On a huge fault, {name} is not a number", manifest)
    levels, wanted = (module.alarm_levels(each, manifest) for each in (actual, expected))
    tie = TOLERANCES[manifest.precision].tie
    if levels is not None and wanted is not None and ((wanted > 1 + tie) & (levels <= 1)).any():
        raise _refusal("A huge fault raises no alarm", manifest)


def check_parity(backend: Backend, module: Exportable, cases: Cases, manifest: Manifest) -> Parity:
    """Run every case at each batch size. Raise if an output or an alarm decision differs."""
    wanted = module.alarm_levels(cases.expected, manifest)
    tolerance = TOLERANCES[manifest.precision]
    error, changed = 0.0, 0
    for size in BATCH_SIZES:
        actual = run_in_batches(backend.run, cases.inputs, size)
        if problem := disagreement(actual, cases.expected, cases.tolerances(tolerance.export)):
            raise _refusal(
                f"At batch size {size}, {problem}, past the tolerance of {tolerance.export:g}", manifest
            )
        error = max(
            error,
            *(np.max(np.abs(actual[name] - cases.expected[name]) / cases.sizes[name]) for name in actual),
        )
        levels = module.alarm_levels(actual, manifest)
        if wanted is not None and levels is not None:
            flipped = (levels > 1) != (wanted > 1)
            changed = max(changed, int(flipped.sum()))
            if (flipped & (np.abs(wanted - 1) > tolerance.tie)).any():
                raise _refusal(
                    f"At batch size {size}, {flipped.sum()} alarm decisions differ from PyTorch's", manifest
                )
    return Parity(float(error), changed)


def _refusal(problem: str, manifest: Manifest) -> ExportError:
    mend = (
        ""
        if manifest.precision == "fp32"
        else f" This model needs more than --precision {manifest.precision}."
    )
    return ExportError(f"{problem}. Nothing was written.{mend}")
