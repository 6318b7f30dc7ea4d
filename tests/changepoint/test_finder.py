"""The network against its equations, and the data that it learns from."""

import dataclasses

import msgspec
import numpy as np
import pytest
import torch

import edgets
from benchmarks.accuracy._changes import nab
from edgets.models.finder import training
from edgets.models.finder.config import Config, configure
from edgets.models.finder.layers import FusionAttention, InputAttention
from edgets.models.finder.lessons import Lessons, Varied
from edgets.models.finder.network import Finder
from edgets.models.finder.ridge import ridge
from edgets.pipeline.runs import load_run
from edgets.tasks.changepoint.data import _changes, describe, to_series
from edgets.tasks.changepoint.threshold import choose_threshold, without_known_causes
from edgets.tasks.model import Shape
from edgets.training.budget import Budget
from edgets_runtime.core.roles import Roles
from edgets_runtime.tables.table import Table


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum()


def weights_of(layer):
    return {name: parameter.detach().numpy() for name, parameter in layer.named_parameters()}


def random_network(config, targets):
    """Every weight is random, the closed-form ones too, so that any path from input to output shows."""
    details = {"targets": targets, "levels": [2], "turns": [0.1, 0, 0]}
    network = Finder(config, Shape(task="changepoint", channels=4, window=32, horizon=8, details=details))
    for name, tensor in network.state_dict().items():
        tensor.uniform_(*((0.5, 1) if name.endswith(("spread", "movement")) else (-0.3, 0.3)))
    return network.requires_grad_(False)


def random_inputs():
    scaled = torch.cat([torch.randn(5, 32, 3), torch.randint(3, (5, 32, 1))], dim=2)
    observed = torch.rand(5, 32, 4) > 0.2
    observed[:, -2:] = True
    return scaled, observed, torch.rand(5, 32, 3)


def test_input_attention_follows_equations_1_to_3():
    count, length, width = 3, 5, 4
    layer, series = InputAttention(count, length, width), torch.randn(2, length, count)
    weight, states = weights_of(layer), layer(series)[0].detach()
    for y, actual in zip(series.numpy(), states, strict=True):
        h = s = np.zeros(width)
        for t in range(length):
            state = weight["state.weight"] @ np.concatenate([h, s]) + weight["series.bias"]
            e = [
                weight["score.weight"][0] @ np.tanh(state + weight["series.weight"] @ y[:, k])
                for k in range(count)
            ]
            cell = (
                weight["cell.weight"] @ np.concatenate([softmax(np.array(e)) * y[t], h]) + weight["cell.bias"]
            )
            admit, keep, emit = np.split(1 / (1 + np.exp(-cell[: 3 * width])), 3)
            s = keep * s + admit * np.tanh(cell[3 * width :])
            h = emit * np.tanh(s)
            np.testing.assert_allclose(actual[t], h, atol=1e-6)


def test_fusion_attention_is_the_mean_of_heads_that_share_their_values():
    layer, tokens = FusionAttention(6, 2), torch.randn(1, 5, 6)
    weight, x = weights_of(layer), tokens[0].numpy()
    heads = [
        softmax(x @ key.T @ (query @ x[-1]) / 3**0.5) @ x @ weight["value.weight"].T
        for query, key in zip(
            np.split(weight["query.weight"], 2), np.split(weight["key.weight"], 2), strict=True
        )
    ]
    expected = weight["output.weight"] @ np.mean(heads, axis=0) + weight["output.bias"]
    np.testing.assert_allclose(layer(tokens).detach()[0], expected, atol=1e-6)


@pytest.mark.parametrize("targets", [[1], [0, 1, 2]], ids=["one target", "every channel"])
@pytest.mark.parametrize("preset", ["edge", "paper"])
def test_the_present_target_cannot_leak_into_its_prediction(targets, preset):
    network, (scaled, observed, calendar) = (
        random_network(configure("changepoint", preset), targets),
        random_inputs(),
    )
    prediction, onset, _ = network(scaled, observed, calendar)
    present, past = scaled.clone(), scaled.clone()
    present[:, -1, targets] += 100
    past[:, -2, targets] += 1
    assert torch.equal(network(present, observed, calendar)[0], prediction)
    assert not torch.equal(network(present, observed, calendar)[1], onset)
    assert (network(past, observed, calendar)[0] != prediction).all()


@pytest.mark.parametrize(("switch", "channel"), [("related", 0), ("factors", 3)])
def test_related_series_and_factors_count_at_the_present_unless_switched_off(switch, channel):
    scaled, observed, calendar = random_inputs()
    other = scaled.clone()
    other[:, -1, channel] = (other[:, -1, channel] + 1) % 3
    for used in (True, False):
        network = random_network(Config(**{switch: used}), [1])
        assert torch.equal(*(network(each, observed, calendar)[0] for each in (scaled, other))) != used


def test_a_whole_series_is_judged_as_its_windows_are():
    network = random_network(Config(), [0, 2])
    series = [torch.cat([*each[:2]]) for each in random_inputs()]
    series[1][:] = True
    windows = [each.unfold(0, 32, 1).mT for each in series]
    expected = network(*windows)[1].sum(dim=2)
    torch.testing.assert_close(network.probabilities(*series, torch.arange(31, 64)), expected)


@pytest.mark.parametrize("channel", [0, 2, 3])
def test_importance_is_the_variance_that_a_channel_gives_the_highway(channel):
    network, (scaled, observed, calendar) = random_network(Config(network=False), [1]), random_inputs()
    inputs = (observed | True, 0 * calendar)
    network.predictor.highway_own.zero_()
    alone = scaled * torch.eye(4)[channel]
    predictions = torch.stack([network.track(*each)[-8:, 0, 0] for each in zip(alone, *inputs, strict=True)])
    shares = network(scaled, *inputs)[2][:, 0]
    torch.testing.assert_close(shares[:, channel] / shares[:, 1], predictions.var(dim=1, correction=0))


def train_briefly(folder, table, **settings):
    brief = {"epochs": 1, "windows_per_epoch": 128, "context": 2, "width": 4, "filters": 4}
    return load_run(
        edgets.train("finder", table, out=folder, window=32, settings=brief | settings, progress=False)
    )


def driven(rows=600):
    """Hourly: `level` follows `feed`, and has nothing to do with `noise`."""
    feed, noise, error = np.random.default_rng(0).normal(size=(3, rows))
    return Table(
        channels=("level", "feed", "noise"),
        values=np.column_stack([feed + 0.2 * error, feed, noise]),
        times=np.arange(rows).astype("datetime64[h]").astype("datetime64[us]"),
        roles=Roles(target="level"),
    )


def test_a_series_of_noise_has_no_importance(tmp_path):
    run = train_briefly(tmp_path, driven())
    _, feed, noise = run.module(**run.examples)[3].mean(dim=(0, 1)).tolist()
    # The level's step is the new feed less its own last value, so those two have about half each.
    assert (feed, noise) == (pytest.approx(0.5, abs=0.05), pytest.approx(0, abs=0.01))


def test_the_highway_and_the_network_each_switch_off_wholly(tmp_path):
    whole = train_briefly(tmp_path / "whole", driven()).module.network
    ridges = [name for name in whole.state_dict() if name.startswith(("rows.", "predictor.highway"))]
    assert [bool(whole.state_dict()[name].any()) for name in ridges] == [True] * 4
    alone = train_briefly(tmp_path / "alone", driven(), highway=False).module.network
    assert not any(alone.state_dict()[name].any() for name in ridges)
    assert not list(train_briefly(tmp_path, driven(), network=False).module.network.predictor.parameters())


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        (1500, {}, ["for an alarm budget of 1 in 30 days"]),
        (1500, {"false_alarm_rate": 0.02}, ["for a false-alarm rate of 0.02"]),
        (600, {"alarms_per_month": 3}, ["for an alarm budget of 3 in 30 days"]),
        (600, {}, ["takes 60 days, and it has 25 d.", "for a false-alarm rate of 0.01. The"]),
    ],
)
def test_the_budget_applies_if_the_history_is_long_enough(tmp_path, caplog, rows, settings, words):
    with caplog.at_level("INFO"):
        train_briefly(tmp_path, driven(rows), network=False, **settings)
    assert [each for each in words if each in caplog.text] == words


def test_the_threshold_has_twice_the_odds_that_keep_to_the_budget(caplog):
    peaks = [0.6, 0.8, 0.9, 0.999]
    chances = np.repeat([[0.0, 0], *([each, 0] for peak in peaks for each in (peak, 0))], 10, axis=0)
    chances[:, 1] = np.nan  # a target that is not judged

    def threshold(allowed):
        return choose_threshold(chances, np.zeros(len(chances), bool), Budget(1, allowed, allowed, None), 8)

    assert [threshold(allowed) for allowed in (4, 2, 1)] == pytest.approx([0.7, 8 / 9, 18 / 19], abs=0.004)
    assert "finds only large changes" not in caplog.text
    assert (threshold(0.5), "finds only large changes" in caplog.text) == (0.99, True)


def test_unlabelled_changes_in_a_short_history_do_not_raise_the_threshold():
    chances = np.zeros((1000, 1))
    for start in range(50, 800, 100):
        chances[start : start + 10] = 0.98
    short = Budget(per_month=1, months=0.01, allowed=2, rate=0.01)
    assert choose_threshold(chances, np.arange(1000) >= 800, short, 8) == 0.7


def test_labelled_changes_and_outages_do_not_count_against_the_budget():
    table = dataclasses.replace(driven(), labels=np.where(np.arange(600) == 50, "1", "0").astype(object))
    table.values[200:230, 0] = table.values[400:430, 1] = np.nan
    coded, manifest, details = describe(table, 10)
    series, manifest = to_series(coded, manifest, details, 0.2), msgspec.structs.replace(manifest, window=32)
    left_out = np.isnan(without_known_causes(np.zeros((600, 1)), series, manifest, [0], 8))
    assert np.flatnonzero(left_out).tolist() == [*range(50, 66), *range(210, 261), *range(430, 437)]


def test_a_held_reading_moves_as_its_estimate_does():
    rows = random_network(Config(), [1]).rows
    estimate, read = torch.randn(1, 32, 1), torch.zeros(1, 32, 1, dtype=torch.bool)
    read[0, [0, 3, 4]] = True
    last = [0, 0, 0, 3, *[4] * 28]
    torch.testing.assert_close(
        rows._bridged(torch.ones(1, 32, 1), read, estimate), 1 + estimate - estimate[:, last]
    )


def test_labels_may_be_points_or_stretches():
    labels = np.array(list("0010011100aab0"), object)
    assert np.flatnonzero(_changes(labels)).tolist() == [2, 5, 8, 10, 12]


def test_labelled_changes_reach_the_classifier_on_the_channel_that_moved(tmp_path, monkeypatch):
    values, labels = np.random.default_rng(0).normal(size=(600, 2)), np.full(600, "0", object)
    values[200:300, 1] += 6
    labels[200:300] = "1"
    objectives = []
    monkeypatch.setattr(training, "optimise", lambda network, objective, *_: objectives.append(objective))
    table, settings = Table(channels=("a", "b"), values=values, labels=labels), {"windows_per_epoch": 1000}
    edgets.train("finder", table, out=tmp_path, window=32, settings=settings)
    in_every_copy = (objectives[-1].training.lessons.ages[:, :-1] == 0).all(dim=0)
    assert in_every_copy.nonzero().tolist() == [[200, 1], [300, 1]]


def test_a_background_is_of_the_same_target_and_holds_no_labelled_change():
    def lessons(signals, ages):
        tracks = torch.ones(1, 4, 3, 4)
        tracks[..., :3] = torch.tensor(signals)[:, None]
        return Lessons(tracks, torch.tensor(ages).expand(1, 4, 3), torch.tensor([3]), steps=4)

    varied = Varied(lessons([0.0, 0, 0], [1, 2, 3]), untouched=lessons([5.0, 0, 5], [4, 4, 2]))
    batch = varied[torch.arange(3)]
    assert batch.tracks[..., :3].flatten(1).any(dim=1).tolist() == [True, False, False]
    assert (batch.ages.tolist(), batch.tracks[..., 3].unique().tolist()) == ([1, 2, 3], [1])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((400, 1)), {}, "constant"),
        (np.arange(100.0)[:, None], {}, "at least 200 rows"),
        (np.arange(400.0)[:, None], {"window": 8}, "32 to 256 rows"),
        (np.arange(400.0)[:, None], {"settings": {"context": 40}}, "needs a --window of at least 82"),
        (np.arange(400.0)[:, None], {"settings": {"highway": False, "network": False}}, "nothing is left"),
        (
            np.arange(400.0)[:, None],
            {"settings": {"alarms_per_month": 1, "false_alarm_rate": 0.1}},
            "not both",
        ),
    ],
)
def test_bad_requests_are_refused_with_their_mend(tmp_path, values, options, message):
    with pytest.raises(edgets.EdgetsError, match=message):
        edgets.train("finder", Table(channels=("a",), values=values), out=tmp_path, **options)


def test_the_nab_score_runs_from_silence_to_perfection():
    assert nab([([100, 300], [])], 60) == (0, 2, 0)
    assert nab([([100, 300], [100, 110, 300])], 60) == (pytest.approx(100), 0, 0)
    assert nab([([100], [99, 130])], 60) == (pytest.approx(100 * (1 + 0.445 - 0.11) / 2), 0, 1)


def test_ridge_finds_a_real_relation_and_shrinks_a_chance_one():
    features = torch.cat([torch.randn(60, 20), torch.ones(60, 1)], dim=1)
    weights = ridge(features, 2 * features[:, 0] + 5)
    torch.testing.assert_close(weights[[0, 1, 20, 21]], torch.tensor([2.0, 0, 0, 5]), atol=1e-3, rtol=0)
    noise = torch.randn(60)
    assert ridge(features, noise)[:20].norm() < 0.5 * torch.linalg.lstsq(features, noise).solution[:20].norm()
