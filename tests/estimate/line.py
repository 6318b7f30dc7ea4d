"""The simulated flotation line as a plant sends it: a row every ten minutes, and labs four hours late."""

from functools import cache

import numpy as np

from edgets.demo import flotation
from tests.support import START

CHANNELS = ["feed", "amine", "air", "level"]
TRAINING, LATE = 3000, 24  # rows
OPTIONS = {"task": "estimate", "target": "silica", "lab_delay": "4h", "progress": False}


@cache
def _whole():
    return flotation.simulate(TRAINING + 2400, 0, START)


def past():
    return _whole()[:TRAINING].drop(columns="grade")


def future(rows=600):
    return _whole()[TRAINING : TRAINING + rows].reset_index(drop=True).copy()


def lab(time, value, stream="line"):
    return {"stream": stream, "time": time, "values": {"silica": value}}


def live(table, stream="line", labs=True):
    """Each lab value is sent just before the first row that may use it."""
    samples, rows = [], table.to_dict("records")
    for number, row in enumerate(rows):
        if labs and number >= LATE and not np.isnan((drawn := rows[number - LATE])["silica"]):
            samples.append(lab(drawn["time"].to_pydatetime(), drawn["silica"], stream))
        values = {name: row[name] for name in CHANNELS}
        samples.append({"stream": stream, "time": row["time"].to_pydatetime(), "values": values})
    return samples


def results(replies, key=None):
    found = [reply.results["grade"] for reply in replies if reply.results]
    return found if key is None else np.array([each[key] for each in found], float)
