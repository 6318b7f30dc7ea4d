"""A soft sensor on the simulated mixer, from files to events."""

import csv
import io
from datetime import timedelta

import numpy as np
import pytest
import torch

import edgets
from edgets.demo import mixer
from edgets.tasks.regress.task import conformal_margin
from edgets_runtime.core.codec import pack
from edgets_runtime.tasks.regress.production_batch import MAX_ROWS, ProductionBatch
from tests.support import (
    START,
    FakeClock,
    cli,
    events_of,
    needs_builder,
    restarted,
    served_through_a_kill,
    statuses,
)

MIXES = mixer.simulate(40, 1, START)


def samples_of(mix, *, stream=None, marker=True, **changes):
    samples = [
        {
            "stream": stream or mix.name,
            "time": mix.start + timedelta(seconds=second),
            "values": dict(zip(mixer.CHANNELS, row, strict=True))
            | {"recipe": mix.recipe, "weight": mix.weight}
            | changes,
        }
        for second, row in enumerate(mix.readings)
    ]
    samples[-1]["values"]["batch_end"] = marker
    return samples


def predict(sensor, samples):
    return edgets.Monitor(sensor).push(samples)[-1].results["mooney"]


@needs_builder
def test_score_writes_a_row_a_batch_and_beats_the_recipes_mean(sensor_path, tmp_path):
    mixer.write_csv(tmp_path / "new.csv", tmp_path / "lab.csv", MIXES)
    rows = list(
        csv.DictReader(
            io.StringIO(cli("score", "--engine", sensor_path, "--data", tmp_path / "new.csv").stdout)
        )
    )
    assert [row["stream"] for row in rows] == [mix.name for mix in MIXES]
    assert list(rows[0]) == ["time", "stream", "status", "prediction", "lower", "upper", "quality"]
    prediction, lower, upper = (np.array([float(row[key]) for row in rows]) for key in list(rows[0])[3:6])
    lab, recipes = np.array([mix.mooney for mix in MIXES]), np.array([mix.recipe for mix in MIXES])
    by_recipe = np.array([lab[recipes == recipe].mean() for recipe in recipes])
    assert np.std(prediction - lab) < 0.6 * np.std(by_recipe - lab)
    assert np.mean((lower <= lab) & (lab <= upper)) >= 0.75
    assert sensor_path.with_suffix(".plan").stat().st_size > 0


def test_the_marker_ends_a_batch_and_frees_it(sensor):
    monitor, samples = edgets.Monitor(sensor), samples_of(MIXES[0])
    assert set(statuses(monitor.push(samples[:-1]))) == {"pending"}
    assert len(monitor.streams()) == 1
    [reply] = monitor.push(samples[-1])
    result, [event] = reply.results["mooney"], monitor.events()[0]
    assert (reply.status, result["ended_by"], monitor.streams()) == ("ok", "marker", [])
    assert (event.kind, event.start, event.end) == ("prediction", samples[0]["time"], samples[-1]["time"])
    assert event.details == result
    assert sum(result["attention"]) == pytest.approx(1, abs=1e-5)
    assert len(result["attention"]) * result["step_seconds"] == pytest.approx(
        len(samples), abs=result["step_seconds"]
    )
    assert statuses(monitor.push(samples[-2:])) == ["duplicate"] * 2
    assert (len(monitor.events()[0]), monitor.streams()) == (1, [])


def test_a_time_out_gives_the_same_prediction_as_an_event(sensor):
    clock, heard = FakeClock(), []
    monitor = edgets.Monitor(sensor, rules={"silence": 60}, clock=clock, on_event=heard.append)
    monitor.push(samples_of(MIXES[0], marker=False))
    clock.now = 59
    monitor.tick()
    assert not heard
    clock.now = 61
    monitor.tick()
    [event] = heard
    assert event.details == predict(sensor, samples_of(MIXES[0])) | {"ended_by": "time-out"}
    assert (event.end is not None, monitor.streams()) == (True, [])


def test_one_stream_may_carry_batch_after_batch(sensor):
    monitor = edgets.Monitor(sensor)
    monitor.push([sample for mix in MIXES[:3] for sample in samples_of(mix, stream="mixer-1")])
    alone = [predict(sensor, samples_of(mix))["prediction"] for mix in MIXES[:3]]
    assert [event.details["prediction"] for event in events_of(monitor, "prediction")] == pytest.approx(alone)


def test_order_single_tags_and_a_restart_change_nothing(sensor):
    samples = samples_of(MIXES[1], marker=False)
    tags = [
        sample | {"values": {name: value}} for sample in samples for name, value in sample["values"].items()
    ]
    np.random.default_rng(0).shuffle(tags)
    monitor = edgets.Monitor(sensor)
    monitor.push(tags[:300])
    monitor = restarted(monitor)
    marker = samples[-1] | {"values": {"batch_end": 1}}
    assert monitor.push([*tags[300:], marker])[-1].results["mooney"] == predict(sensor, samples_of(MIXES[1]))
    assert statuses(restarted(monitor).push(samples[-1])) == ["duplicate"]


def test_a_long_batch_is_resampled_and_not_cut(sensor):
    def slow(**first):
        samples = samples_of(MIXES[0])
        for row, sample in enumerate(samples):
            sample["time"] = START + timedelta(seconds=5 * row)
            sample["values"] |= first if row < 3 else {}
        return predict(sensor, samples)

    result = slow()
    assert (len(result["attention"]), result["quality"]) == (sensor.manifest.window, ["duration"])
    assert len(result["attention"]) * result["step_seconds"] == pytest.approx(
        5 * (len(MIXES[0].readings) - 1)
    )
    assert slow(power=0)["prediction"] != result["prediction"]


def test_an_endless_batch_keeps_its_shape_in_bounded_memory():
    batch = ProductionBatch()
    for second in range(3 * MAX_ROWS):
        batch.add(second * 1_000_000, np.array([float(second)]), {})
    record = batch.record()
    assert len(pack(batch)) < 20 * MAX_ROWS
    assert record.duration == 3 * MAX_ROWS - 1
    np.testing.assert_allclose(record.values[:, 0], record.seconds, atol=20)


@pytest.mark.parametrize(
    ("changes", "doubts"),
    [
        ({"recipe": "racing"}, {"unseen_category": ["recipe"]}),
        ({"recipe": None, "power": None, "weight": None}, {"missing": ["power", "weight", "recipe"]}),
        ({"weight": 1e14, "speed": -1e14}, {"out_of_range": ["speed", "weight"]}),
    ],
)
def test_what_training_never_saw_gives_a_number_and_a_flag(sensor, changes, doubts):
    assert "quality" not in predict(sensor, samples_of(MIXES[0], recipe=f" {MIXES[0].recipe.upper()}"))
    result = predict(sensor, samples_of(MIXES[0], **changes))
    assert (result["doubts"], result["quality"]) == (doubts, list(doubts))
    assert 0 < result["prediction"] < 250


def test_a_wild_time_is_left_out(sensor):
    samples = samples_of(MIXES[0])
    result = predict(sensor, [samples[5] | {"time": "2099-01-01T00:00:00Z"}, *samples])
    assert (result["prediction"], result["quality"]) == (predict(sensor, samples)["prediction"], ["clock"])


def test_a_batch_of_one_row_and_a_bad_marker_are_rejected(sensor):
    monitor = edgets.Monitor(sensor)
    short, bad = monitor.push([samples_of(MIXES[0])[-1], samples_of(MIXES[1], marker="soon")[-1]])
    assert (short.status, "under 2 rows" in short.error) == ("rejected", True)
    assert (bad.status, "true or false" in bad.error) == ("rejected", True)
    assert ([event.kind for event in monitor.events()[0]], monitor.streams()) == (["unscored"], [])


def test_the_interval_claims_no_more_than_its_errors_can_show():
    assert conformal_margin(-torch.arange(1.0, 100), 0.9) == (90, 0.9)
    assert conformal_margin(torch.arange(1.0, 8), 0.9) == (7, 0.875)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "lab values with --target"),
        (["--target", "power"], "one lab value a batch"),
        (["--target", "mooney", "--static", "recipe"], "use --categorical"),
        (["--target", "mooney"], "at least 30 batches"),
    ],
)
def test_bad_training_data_is_refused_with_its_mend(tmp_path, options, message):
    files = [tmp_path / "mixer.csv", tmp_path / "lab.csv"]
    mixer.write_csv(*files, MIXES[:4])
    data = files if "mooney" in options else files[:1]
    assert (
        message
        in cli(
            "train", "--model", "fusformer", "--out", tmp_path / "run", *options, "--data", *data, fails=True
        ).stderr
    )


def test_batches_survive_a_real_restart(sensor_path, tmp_path):
    samples = [sample for mix in MIXES[:4] for sample in samples_of(mix)]
    assert [event["kind"] for event in served_through_a_kill(sensor_path, samples, tmp_path)] == [
        "prediction"
    ] * 4
