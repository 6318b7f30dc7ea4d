"""Make the step graph of an engine, and hand it over only if it raises the runtime's alarms."""

import logging
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np
import onnx

from edgets_export.graph import IR_VERSION, OPSET
from edgets_export.step.detector import trace_detector
from edgets_export.step.faults import make_trials
from edgets_export.step.metadata import Metadata
from edgets_export.step.replay import differences
from edgets_runtime.alarms.rules import Rules, parse_rules, refuse_unknown_rules
from edgets_runtime.core.arrays import Array
from edgets_runtime.core.errors import ConfigError, ExportError
from edgets_runtime.core.signals import Rate
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.engines.onnx_file import OnnxFile
from edgets_runtime.monitor import Monitor
from edgets_runtime.streams.rates import HOUR
from edgets_runtime.tasks.detect.rules import DetectRules
from edgets_runtime.tasks.detect.runner import Detect
from edgets_runtime.tasks.dispatch import overridden

log = logging.getLogger(__name__)

# Rules for a stream's clock, for its events, and for a new sister.
_NOT_BUILT_IN = (*Rules.__struct_fields__, "priority", "advice", "commissioning_days")
_COUNTER_ROOM = 10  # times its highest reading in training, which a counter may yet reach
_BLUR = 0.01  # of a rate's standard deviation, by which float32 may round it


def check_step(manifest: Manifest, rules: Mapping[str, object], sister: str | None = None) -> None:
    """Refuse what no step graph can be made of."""
    if manifest.task != "detect":
        raise ConfigError(f"A step graph is a detector's, and this run's task is {manifest.task}.")
    if not manifest.details:
        raise ConfigError("This run is from an earlier release, and has no expected values. Train it again.")
    known = [each["name"] for each in (manifest.details.get("sisters") or {}).get("machines", ())]
    if known and sister not in known:
        raise ConfigError(
            "A step graph is for one of the sisters that the engine was trained on, as it cannot commission "
            f"another. Name it with --sister: {', '.join(known):.400}."
        )
    if sister is not None and not known:
        raise ConfigError("--sister goes with a run that was trained with --sisters.")
    refuse_unknown_rules(rules, [DetectRules])
    parsed = parse_rules(overridden(manifest.rules, rules), DetectRules)
    assert isinstance(parsed, DetectRules)
    if parsed.latching:
        raise ConfigError(
            "A step graph cannot latch, as nobody can acknowledge its alarms. "
            "Give --rule latching=false, and latch `alarm` in the gateway."
        )
    if parsed.threshold_mode == "drifting":
        raise ConfigError("A step graph has no drifting threshold. Give --rule threshold_mode=fixed.")
    if idle := [name for name in rules if name in _NOT_BUILT_IN]:
        log.warning("In a step graph, these rules change nothing: %s.", ", ".join(idle))


def make_step(
    file: OnnxFile, rules: Mapping[str, object], sister: str | None = None
) -> tuple[bytes, Metadata]:
    """The ONNX file of an engine's step graph, and what its metadata says."""
    runner, manifest = _runner(_on_cpu(file), rules), file.manifest
    real = _number_type(runner)
    fixed = {
        name: value
        for name, value in msgspec.to_builtins(runner.rules).items()
        if name not in _NOT_BUILT_IN and value != getattr(DetectRules(), name)
    }
    mark = 1 + zlib.crc32(msgspec.json.encode([file.sha256, fixed, sister])) % 999_999  # exact in float32
    step = trace_detector(runner, onnx.load_from_string(file.content), real, mark, sister)
    metadata = Metadata(
        channels=manifest.input_names,
        units=tuple(each.unit for each in manifest.inputs),
        categories={factor.name: factor.levels for factor in runner.details.factors},
        expected=manifest.names,
        subjects=step.subjects,
        parts=runner.parts,
        state_size=step.state_size,
        dtype=np.dtype(real).name,
        step_seconds=manifest.step_seconds,
        means=runner.arrays.grid.averages,
        takes_time=any(each.name == "time" for each in step.graph.input),
        rules=fixed,
        sister=sister,
        provenance=manifest.provenance,
    )
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    model = onnx.helper.make_model(step.graph, ir_version=IR_VERSION, opset_imports=opsets)
    onnx.helper.set_model_props(model, metadata.entries())
    return model.SerializeToString(), metadata


def checked_step(
    file: OnnxFile, rules: Mapping[str, object], sister: str | None, windows: Array
) -> tuple[bytes, Metadata]:
    """`make_step`, after a replay of faults that are laid over these validation `windows`."""
    content, metadata = make_step(file, rules, sister)
    engine = _on_cpu(file)
    runner = _runner(engine, rules)
    if runner.sisters and sister is not None and (own := runner.sisters.own(sister)):
        windows = windows + own[0]  # training took each sister's offsets off
    trials = make_trials(runner, windows, seed=0)
    problems, alarms = differences(content, engine, rules, metadata, trials)
    if len(problems) == 1:
        # Float32 can round a level to the other side of its limit. That is rare, and other rows will tell.
        trials = make_trials(runner, windows, seed=1)
        log.info("The alarms differ with %s, so the replay is repeated on other rows.", ", ".join(problems))
        problems, alarms = differences(content, engine, rules, metadata, trials)
    for trouble, problem in problems.items():
        raise ExportError(
            f"The step graph differs from the runtime: with {trouble}, {problem}. Nothing was written."
        )
    log.log(
        logging.INFO if alarms else logging.WARNING,
        "The step graph agrees with the runtime on %d alarms, in %d replays of %d rows. Its state has %d "
        "numbers. %d kB.",
        alarms,
        len(trials.names),
        len(trials.times),
        metadata.state_size,
        len(content) // 1000,
    )
    return content, metadata


def _on_cpu(file: OnnxFile) -> Engine:
    return Engine(file.path.stem, file, OnnxRuntime(file.content), None)


def _runner(engine: Engine, rules: Mapping[str, object]) -> Detect:
    [runner] = Monitor(engine, rules=rules).runners
    assert isinstance(runner, Detect)
    return runner


def _number_type(runner: Detect) -> type:
    """Float32, unless that would blur a reading: one far from zero, or a large counter that rises slowly."""
    manifest = runner.manifest
    blurred = [channel.name for channel in manifest.channels if channel.offset]
    sensors, scales = (
        {each.name: each for each in manifest.inputs},
        dict(zip(manifest.names, runner.details.scale, strict=True)),
    )
    for rate in (each for each in manifest.derived if isinstance(each, Rate)):
        rounding = np.spacing(np.float32(_COUNTER_ROOM * abs(sensors[rate.counter].high or 0)))
        if rounding * HOUR / manifest.step > _BLUR * scales.get(rate.name, rate.fastest):
            blurred.append(rate.counter)
    if blurred:
        log.warning(
            "Float32 would blur %s, so this step graph takes and gives float64. TensorRT has no such type.",
            ", ".join(blurred),
        )
    return np.float64 if blurred else np.float32
