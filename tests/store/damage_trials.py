"""Damage a small simulated history.db again and again, and count the rows that are then wrong or lost.

Each trial hits bytes that are in use, on one page or two, and mostly in SQLite's own tables and indexes.
`python -m tests.store.damage_trials` runs 900.
"""

import logging
import random
import shutil
import tempfile
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from benchmarks.resilience.history_life import settled
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.store.history.recorder import History
from tests.store.history_support import LEVEL, SECOND, START, batch

STREAMS, CHUNKS, ROWS = 3, 10, 400  # rows of each stream in a chunk
_PAGE, _TABLE_PAGES = 16_384, 12


def trials(folder: Path, count: int, seed: int) -> Counter[str]:
    """How many trials had each outcome."""
    whole, chance, total = folder / "whole", random.Random(seed), STREAMS * CHUNKS * ROWS
    for numbers in np.split(np.arange(total), CHUNKS):
        with closing(History(whole)) as history:
            names = [f"pump-{each % STREAMS}" for each in numbers]
            history.record(batch(names, START + SECOND * (numbers // STREAMS), numbers))
    History(whole).close()
    content, outcomes = (whole / "history.db").read_bytes(), Counter[str]()
    for _ in range(count):
        state = shutil.copytree(whole, folder / "damaged")
        (state / "history.db").write_bytes(_damaged(content, chance))
        wrong = 0
        with suppress(DataError, ConfigError), closing(HistoryReader.open(state)) as reader:
            wrong = _served(reader)[1]
        try:
            with closing(History(state)) as history:
                told, (right, wrong_after) = settled(history), _served(history)
                told += settled(history)
            outcomes["wrong rows"] += wrong + wrong_after > 0
            outcomes["a silent loss"] += right < total and not told
            outcomes["over half lost"] += right < total / 2
            outcomes["over a chunk lost"] += right < total - STREAMS * ROWS
            outcomes["any loss"] += right < total
        except ConfigError:  # its version reads as a later release's
            outcomes["a refusal to start"] += 1
        shutil.rmtree(state)
    return outcomes


def _damaged(content: bytes, chance: random.Random) -> bytearray:
    damaged, pages = bytearray(content), len(content) // _PAGE
    first = chance.randrange(_TABLE_PAGES if chance.random() < 0.8 else pages)
    for page in range(first, min(first + chance.choice((1, 2)), pages)):  # an index follows its table
        used = np.frombuffer(content, np.uint8, _PAGE, page * _PAGE).nonzero()[0]
        at = page * _PAGE + int(chance.choice(used))
        size = min(chance.choice((1, 1, 16, 4096)), len(content) - at)
        if size == 1:
            damaged[at] ^= 1 << chance.randrange(8)
        else:
            damaged[at : at + size] = chance.choice((bytes(size), chance.randbytes(size)))
    return damaged


def _served(history: HistoryReader) -> tuple[int, int]:
    """The rows that are as they were stored, and those that are not. A row's level tells its place."""
    right = wrong = 0
    for stream in history.streams():
        for times, columns in history.rows(stream):
            numbers = columns.get(LEVEL, np.full(len(times), -1))
            true = (START + SECOND * (numbers.astype(np.int64) // STREAMS) == times) & (
                np.char.mod("pump-%d", numbers % STREAMS) == stream
            )
            right, wrong = right + int(true.sum()), wrong + int((~true).sum())
    return right, wrong


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        print(dict(trials(Path(name), 900, 0)))
