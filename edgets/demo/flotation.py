"""A simulated flotation line, read every ten minutes. A laboratory measures its concentrate's silica."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd

__all__ = ["DEAD_TIMES", "LAB_EVERY", "STEP", "simulate"]

STEP = timedelta(minutes=10)
LAB_EVERY = 12  # rows
DEAD_TIMES = {"feed": 9, "amine": 6, "air": 2}  # rows
_LAB_NOISE = 0.08  # per cent silica


def simulate(rows: int, seed: int, start: datetime) -> pd.DataFrame:
    """The readings, the true `grade` in per cent, and `silica` in the rows at which a sample was drawn.

    The ore changes slowly, and no sensor shows it.
    """
    random, lead = np.random.default_rng(seed), max(DEAD_TIMES.values())

    def wandering(memory: float) -> pd.Series:
        noise = pd.Series(random.normal(0, ((1 + memory) / (1 - memory)) ** 0.5, rows + lead))
        noise[0] = random.normal()
        return noise.ewm(alpha=1 - memory, adjust=False).mean()

    causes = {name: wandering(0.9) for name in (*DEAD_TIMES, "level")}
    feed, amine, air = (causes[name].shift(dead) for name, dead in DEAD_TIMES.items())
    grade = 3.2 + 0.45 * feed - 0.5 * amine - 0.25 * air + 0.3 * wandering(0.999)
    table = (
        pd.DataFrame(
            {
                "feed": 950 + 60 * causes["feed"],
                "amine": 150 + 12 * causes["amine"],
                "air": 280 + 15 * causes["air"],
                "level": 360 + 8 * causes["level"],
                "silica": (grade + random.normal(0, _LAB_NOISE, rows + lead)).round(2),
                "grade": grade,
            }
        )[lead:]
        .round(3)
        .reset_index(drop=True)
    )
    table.loc[table.index % LAB_EVERY > 0, "silica"] = np.nan
    table.insert(0, "time", pd.date_range(start, periods=rows, freq=STEP))
    return table
