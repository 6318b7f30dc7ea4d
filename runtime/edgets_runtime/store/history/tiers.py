"""Move rows into the archive, summarise each tier into the next, and drop the oldest chunks."""

from itertools import pairwise

import numpy as np

from edgets_runtime.store.history.archive import DAYS, GROUP, HOURS, ROWS, TEN_MINUTES, Archive, Chunk, Group
from edgets_runtime.store.history.records import joined, run_starts, standing, summarise
from edgets_runtime.store.history.tail import Arrived

# A group's pending chunks are summarised together once they are this large, or this many.
_PENDING_BYTES, _PENDING_CHUNKS = 2**20, 64
# Of a full archive. A tier that needs less leaves the rest to the others.
_SHARES = {ROWS: 0.5, TEN_MINUTES: 0.1, HOURS: 0.15, DAYS: 0.25}


def add_rows(archive: Archive, arrived: Arrived, uptime: float) -> None:
    layout_id, arrived.rows["stream"] = archive.register(arrived.layout, arrived.streams)
    numbers = arrived.rows["stream"] // GROUP
    order = numbers.argsort(kind="stable")
    starts = run_starts(numbers[order])
    groups = [Group(arrived.layout, layout_id, number) for number in numbers[order[starts]].tolist()]
    archive.add([*zip(groups, np.split(arrived.rows.take(order), starts[1:]), strict=True)], ROWS, uptime)
    for tier in groups[0].tiers:
        sizes = archive.pending_sizes(groups, tier)
        if not (
            groups := [group for group, size in zip(groups, sizes, strict=True) if _is_due(group, *size)]
        ):
            break
        for group in groups:
            _roll_up(archive, group, tier, uptime)


def _is_due(group: Group, chunks: int, size: float) -> bool:
    share = 1 - group.number % 16 / 32  # so that the groups do not all fall due in the same move
    return max(chunks / _PENDING_CHUNKS, size / _PENDING_BYTES) >= share


def trim(archive: Archive, uptime: float, row_seconds: float, most_bytes: int) -> None:
    """Drop what is too old, or does not fit.

    Age is counted in the server's running time, and order is that of arrival. No clock sways either.
    """
    while (oldest := archive.oldest(ROWS)) and uptime - oldest[1].written > row_seconds:
        _drop(archive, ROWS, *oldest, uptime)
    while archive.used_bytes() > most_bytes:
        sizes = archive.tier_bytes()
        _, tier = max((sizes[tier] / share, tier) for tier, share in _SHARES.items())
        if not (oldest := archive.oldest(tier)):
            break
        _drop(archive, tier, *oldest, uptime)


def _drop(archive: Archive, tier: int, group: Group, chunk: Chunk, uptime: float) -> None:
    """Drop a chunk. A pending chunk is only summarised. Its turn comes again."""
    if chunk.pending:
        _roll_up(archive, group, tier, uptime)
    else:
        archive.remove(group, [chunk])


def _roll_up(archive: Archive, group: Group, tier: int, uptime: float) -> None:
    chunks = archive.pending(group, tier)
    records = standing(joined(archive.read(group, tier, chunks)), group.layout)
    coarser = dict(pairwise(group.tiers)).get(tier)
    if coarser and len(records):
        archive.add([(group, summarise(records, group.layout, coarser * 10**6))], coarser, uptime)
    if tier == ROWS:
        archive.settle(group, tier)
        return
    if len(records):  # a period that came in several parts becomes one record
        archive.add([(group, summarise(records, group.layout, tier * 10**6))], tier, uptime, pending=False)
    archive.remove(group, chunks)
