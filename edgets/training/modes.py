"""Turn a table's categorical columns into channels of codes."""

from dataclasses import replace

import numpy as np

from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.categories import Factor, level_of
from edgets_runtime.engines.manifest import Channel
from edgets_runtime.tables.table import Table

_FOREVER = 2**31 - 1  # steps


def with_modes(table: Table) -> tuple[Table, tuple[Factor, ...], tuple[Channel, ...]]:
    """The table with those channels after its own, their factors, and their entries for a manifest."""
    factors = tuple(Factor.of(name, table.text[name]) for name in table.roles.categorical)
    if not factors:
        return table, (), ()
    # A category may be sent only when it changes, so no row waits for one.
    channels = tuple(
        Channel(name=each.name, low=1, high=len(each.levels), hold=_FOREVER, sparse=True) for each in factors
    )
    coded = replace(
        table,
        channels=(*table.channels, *(factor.name for factor in factors)),
        values=np.column_stack([table.values, *(_codes(table, factor) for factor in factors)]),
    )
    return coded, factors, channels


def _codes(table: Table, factor: Factor) -> Floats:
    codes, cells = factor.codes(), table.text[factor.name].tolist()
    by_cell = {cell: codes.get(level_of(factor.name, cell), np.nan) for cell in set(cells)}
    return np.array([by_cell[cell] for cell in cells])
