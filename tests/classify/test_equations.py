import math
from datetime import datetime

import numpy as np
import pytest
import torch

from edgets.models.proto.episodes import TrainingEpisodes, prototypical_loss
from edgets.training.windows import Windows
from edgets_runtime.tasks.classify.lessons import Lesson, with_lessons
from edgets_runtime.tasks.classify.prototypes import Classes, Classifier, Naming, Prototype
from edgets_runtime.tasks.classify.votes import Votes

A = Prototype(label="a", centre=(0.0, 0.0), windows=90, reach=2.0)
B = Prototype(label="b", centre=(3.0, 0.0), windows=90, reach=2.0)
CLASSES = Classes(prototypes=(A, B), temperature=2.0, reach=1.0)


def lesson(label, *centre):
    return Lesson(label=label, source="", time=datetime(2026, 1, 1), windows=10, centre=centre, scatter=0.1)


def test_the_loss_is_equations_20_to_23():
    random = np.random.default_rng(0)
    support, queries, answers = random.normal(size=(3, 4, 5)), random.normal(size=(6, 5)), [0, 1, 2, 2, 1, 0]
    terms = []
    for query, answer in zip(queries, answers, strict=True):
        odds = [math.exp(-(math.dist(query, sum(shots) / 4) ** 2)) for shots in support]
        terms.append(-math.log(odds[answer] / sum(odds)))
    loss = prototypical_loss(torch.from_numpy(support), torch.from_numpy(queries), torch.tensor(answers))
    assert loss.item() == pytest.approx(np.mean(terms))


def test_an_episode_never_asks_about_its_own_support():
    torch.manual_seed(0)
    rows = torch.arange(40.0)[:, None]
    classes = [Windows(rows, torch.arange(start, start + 10), 1) for start in range(0, 40, 10)]
    for _ in range(20):
        support, queries, answers = TrainingEpisodes(classes, ways=3, shots=4)[torch.arange(9)]
        assert support.shape == (3, 4, 1, 1)
        assert torch.equal(queries.flatten() // 10, support[answers, 0].flatten() // 10)
        assert not torch.isin(queries, support).any()


def test_confidence_is_the_softmax_and_a_far_window_is_unknown():
    near, far = Classifier([B, A], 2.0).name(np.array([[1.0, 0.0], [0.0, 2.1]]))
    assert near == ("a", pytest.approx(math.exp(-1 / 2) / (math.exp(-1 / 2) + math.exp(-4 / 2)), abs=1e-4))
    assert far == ("unknown", None)
    assert Classifier([A, B], 2.0, leeway=1.1).name(np.array([[0.0, 2.1]]))[0].label == "a"


def test_a_lesson_that_agrees_moves_its_prototype():
    moved, same = with_lessons(CLASSES, [lesson("a", 0.0, 1.0)])
    assert (moved.centre, moved.windows, same) == (pytest.approx((0.0, 0.1)), 100, B)


@pytest.mark.parametrize("centre", [(0.0, 9.0), (2.0, 0.0)], ids=["unknown", "misnamed"])
def test_a_correction_takes_effect_however_large_its_class(centre):
    classifier = Classifier(with_lessons(CLASSES, [lesson("a", *centre)]), 2.0)
    assert [each.label for each in classifier.name(np.array([centre, A.centre, B.centre]))] == ["a", "a", "b"]


def tally_of(*stretches):
    tally = Votes(event="", engine_hash="", window=10, offsets=(0.0,))
    for label, rows, value in stretches:
        for _ in range(rows):
            tally.rows += 1
            tally.add(Naming(label, None if label == "unknown" else 1.0), np.full((10, 1), value), 1)
    return tally


def test_the_ends_of_an_event_neither_name_it_nor_are_taught():
    tally = tally_of(("unknown", 9, 5.0), ("a", 6, 1.0), ("unknown", 9, 50.0))
    assert tally.verdict().label == "a"
    assert set(tally.windows().ravel()) == {1.0}


@pytest.mark.parametrize(
    "stretches", [[("normal", 30, 0.0)], [("a", 4, 0.0)], [("a", 14, 0.0), ("unknown", 30, 0.0)]]
)
def test_an_event_that_looks_normal_or_is_brief_or_mostly_strange_is_unknown(stretches):
    assert tally_of(*stretches).verdict() == ("unknown", None)
