"""The silica in an iron-ore concentrate, when each lab value comes four hours after its sample was drawn."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import edgets
from benchmarks.common import DATA, Figure, Options, results, rows

TARGET, RUNNING = "conc_silica", "operacao"
TEST_FROM = np.datetime64("2024-10-01")
LATE_BY = 2  # rows of two hours


def run(options: Options) -> Iterator[Figure]:
    table = edgets.read_table(DATA / "process" / "flotation.csv.gz", target=TARGET, ignore=["conc_fe"])
    assert table.times is not None
    lab, running = (table.values[:, table.channels.index(name)] for name in (TARGET, RUNNING))
    tested = table.times >= TEST_FROM
    judged = np.flatnonzero(tested & (running == 1) & np.isfinite(lab))
    last = pd.Series(lab).ffill().shift(LATE_BY).to_numpy()
    measure = f"Flotation, {len(judged)} running rows"
    yield measure, "last lab value", f"MAE {np.abs(lab - last)[judged].mean():.3f}"
    for model in options.choose("linear", "fusformer"):
        training = rows(table, ~tested)
        engine = options.engine(model, training, task="estimate", lab_delay="4h", running=f"{RUNNING} == 1")
        # It starts cold, a window before the test. The runtime holds each lab value back for the delay.
        first = int(tested.argmax()) - engine.manifest.window + 1
        found = list(results(engine, rows(table, slice(first, None))))
        prediction, lower, upper = (
            np.array([(found[row - first] or {})[key] for row in judged])
            for key in ("prediction", "lower", "upper")
        )
        inside = ((lower <= lab[judged]) & (lab[judged] <= upper)).mean()
        error = np.abs(prediction - lab[judged]).mean()
        yield measure, model, f"MAE {error:.3f}; {inside:.0%} inside the 90% interval"
