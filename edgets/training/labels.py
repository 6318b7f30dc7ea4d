"""Find the rows of a table that a maintenance log covers."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices, Objects
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.labels import SENSOR_FAULT, UNKNOWN, is_fault, label_key
from edgets_runtime.core.roles import Roles
from edgets_runtime.offline.evaluation.fault_log import Entry, read_fault_log
from edgets_runtime.offline.evaluation.machines import Machines
from edgets_runtime.tables import names
from edgets_runtime.tables.notes import Notes
from edgets_runtime.tables.step import describe_duration, stream_rows
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)

_LEAD_DAYS = 14
_LEAD_SHARE, _ALL_LEADS_SHARE = 0.1, 0.25  # the most of a stream's history that the default lead takes
_OF_THE_FAULT = 0.75  # of an entry. An alarm outlasts its fault, and a work order takes in the repair


def read_labels(
    path: Path, given: Roles, found: Roles, machines: Machines | None = None
) -> tuple[Entry, ...]:
    """The log's faults. `given` are the user's options, and `found` those with which the data was read."""
    notes = Notes()
    entries = read_fault_log(path, given, found, notes, machines)
    for note in notes.take():
        log.warning("%s", note)
    return tuple(entry for entry in entries if is_fault(np.array([entry.label], object))[0])


def entries_for(stream: str, entries: Sequence[Entry]) -> list[Entry]:
    """Those that name this stream, or none."""
    return [each for each in entries if each.stream is None or names.key(each.stream) == names.key(stream)]


def logged_rows(table: Table, entries: Sequence[Entry], lead_days: float | None) -> tuple[Flags, Flags]:
    """The rows within an entry, and those in the lead before one, when the fault may have built up."""
    seconds, streams = _placed(table, entries)
    within, before, leads = np.zeros(len(table), bool), np.zeros(len(table), bool), [0.0]
    for stream, rows in streams.items():
        times, own = seconds[rows], entries_for(stream, entries)
        near = sum(each.end >= times[0] and each.start <= times[-1] for each in own)
        share = min(_LEAD_SHARE, _ALL_LEADS_SHARE / max(near, 1))
        leads.append(
            min(_LEAD_DAYS * 86_400, share * np.ptp(times)) if lead_days is None else lead_days * 86_400
        )
        for entry in own:
            within[rows] |= (times >= entry.start) & (times <= entry.end)
            before[rows] |= (times >= entry.start - leads[-1]) & (times < entry.start)
    before &= ~within
    if not (within | before).any():
        log.warning("No label falls within the data, so --labels changes nothing. Check its dates.")
    else:
        lead = describe_duration(max(leads) * 1e6, decimals=1) if max(leads) else "0 days"
        log.info(
            "Leaving out %d rows that --labels covers, and %d in the %s before them (--set lead_days).",
            *(within.sum(), before.sum(), lead),
        )
    return within, before


def rows_by_log(table: Table, entries: Sequence[Entry]) -> tuple[Objects, Flags]:
    """For a classifier: each row's label, which is empty for normal running, and whether it can be trusted.

    Normal rows are the middle half of each stretch between entries, as a fault builds up before it is logged.
    Entries of `unknown` and `sensor fault` give no class: no two of those need look alike.
    """
    seconds, streams = _placed(table, entries)
    labels, kept = np.full(len(table), "", object), np.zeros(len(table), bool)
    for stream, rows in streams.items():
        times, keys = seconds[rows], np.full(len(rows), "", object)
        logged, torn = np.zeros((2, len(rows)), bool)
        for entry in entries_for(stream, entries):
            if not is_fault(np.array([entry.label], object))[0]:
                continue
            within, key = (
                np.flatnonzero((times >= entry.start) & (times <= entry.end)),
                label_key(entry.label),
            )
            logged[within] = True
            if times[0] <= entry.start <= times[-1]:  # an entry of one moment may lie between two rows
                logged[times.searchsorted(entry.start)] = True
            if key != UNKNOWN:
                torn[within] |= (key == SENSOR_FAULT) | ((keys[within] != "") & (keys[within] != key))
                keys[within] = key
                labels[rows[within[: round(_OF_THE_FAULT * len(within))]]] = entry.label
        kept[rows] = (labels[rows] != "") & ~torn
        edges = np.flatnonzero(np.diff(~logged, prepend=False, append=False)).tolist()
        for first, end in zip(edges[::2], edges[1::2], strict=True):
            kept[rows[first + (end - first) // 4 : end - (end - first) // 4]] = True
    faults = labels[kept] != ""
    log.info(
        "The labels give %d rows of faults and %d of normal running. %d others are left out.",
        *(faults.sum(), (~faults).sum(), (~kept).sum()),
    )
    return labels, kept


def _placed(table: Table, entries: Sequence[Entry]) -> tuple[Floats, dict[str, Indices]]:
    """Each row's time in seconds, and each stream's rows. It refuses a table that the log cannot label."""
    if table.times is None:
        raise DataError("The data has no times, so ranges of time cannot label it. Use --label-column.")
    streams = stream_rows(table)
    named = {names.key(each.stream): each.stream for each in entries if each.stream}
    if named and not named.keys() & set(map(names.key, streams)):
        raise DataError(
            f"The labels are for {names.listed(named.values())}, and the data has no such stream. "
            "Name them alike, or for one stream give --labels-for."
        )
    return table.times.astype(np.int64) / 1e6, streams
