"""Tell the lab values in a batch of samples from the readings of the process."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from edgets_runtime.core.channels import ChannelIndex, without_unit
from edgets_runtime.core.clock import parse_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import DUPLICATE, REJECTED


@dataclass(slots=True)
class Arrival:
    """A lab value as it came.

    Attributes:
        place: Of its sample in the push.
        value: NaN if it was a code for no reading, or outside the valid range.
        alone: Its sample has no readings, so the reply is about the lab value.
        in_row: It has no time but that of a row of readings.
        status: What became of it.
    """

    place: int
    stream: str
    drawn: int
    value: float
    alone: bool
    in_row: bool
    status: int = REJECTED


def drawn_at(target: str) -> str:
    """The name under which a sender that cannot date its samples, as a PLC, says when one was drawn."""
    return f"{without_unit(target)}_drawn_at"


class Arrivals:
    """Splits batches for one soft sensor, which estimates `target` from these `readings`."""

    def __init__(self, target: str, readings: Collection[str]) -> None:
        self.names = ChannelIndex([target, drawn_at(target)])
        self._readings = ChannelIndex(list(readings))

    def split(self, batch: SampleBatch, replies: Replies) -> tuple[list[Arrival], SampleBatch]:
        """Return the lab values, and the samples that have readings."""
        columns = {number: column for column, number in batch.columns_of(self.names)}
        if 0 not in columns:
            return [], batch
        target, (values, sent) = self.names.names[0], batch.readings(self.names)
        sent = np.ones(values.shape, bool) if sent is None else sent
        alone = sent[:, 0] & ~np.isfinite(batch.readings(self._readings)[0]).any(axis=1)
        # Among readings, a code only says that the row has no lab value.
        coded = alone & np.isin(batch.places, list(replies.dropped.get(target, ())))
        given = np.isfinite(values[:, 0]) | coded
        for place in batch.places[alone & ~given].tolist():
            replies.errors[place] = f"it has no readings, and no number for {target}"
        no_news = values[:, 1] == 0  # a PLC that has had no lab value since it started
        if batch.repeated is not None:  # a source carried it forward, to a time that is not its own
            no_news |= (batch.repeated_at(batch.places, self.names) | ~sent).all(axis=1)
        replies.report(batch.places[alone & no_news], np.array(DUPLICATE, np.int8))
        given &= ~no_news

        arrivals = []
        for row in np.flatnonzero(given).tolist():
            place, dated, drawn = batch.places.item(row), sent.item(row, 1), batch.times.item(row)
            try:
                if dated:
                    drawn = parse_time(batch.text.get(columns[1], values[:, 1]).item(row))
            except DataError as error:
                replies.errors[place] = f"{self.names.names[1]}: {error}"
                continue
            own = alone.item(row)
            arrivals.append(
                Arrival(place, batch.streams[row], drawn, values.item(row, 0), own, not (own or dated))
            )
        return arrivals, batch.take(np.flatnonzero(~alone)) if alone.any() else batch
