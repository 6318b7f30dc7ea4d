"""Run a step graph as a gateway would, beside the runtime."""

import numpy as np

from edgets_export.step.export import make_step
from edgets_export.step.faults import Trials
from edgets_export.step.replay import served_alarms, stepped
from edgets_runtime.engines.onnx_file import read_onnx


class Gateway:
    """An engine's step graph. Each frame that it takes is one stream, and is indexed by time."""

    def __init__(self, engine, sister=None, **rules):
        self.engine, self.rules = engine, rules
        self.content, self.about = make_step(read_onnx(engine.path), rules, sister)

    def trials(self, frames):
        samples = np.stack([frame[list(self.about.channels)].to_numpy(float) for frame in frames], axis=1)
        times = np.stack([frame.index.as_unit("s").asi8 for frame in frames], axis=1)
        return Trials([*map(str, range(len(frames)))], samples, times.astype(float))

    def run(self, *frames):
        """Each output, as [rows, streams, columns]."""
        steps = list(stepped(self.content, self.about, self.trials(frames)))
        return {name: np.array([each[name] for each in steps]) for name in steps[0]}

    def alarms(self, *frames):
        """The subjects that each stream ever has in alarm. Every row must agree with the runtime."""
        found = self.run(*frames)["alarm"]
        wanted = served_alarms(self.engine, self.rules, self.about, self.trials(frames))
        assert np.argwhere(found != wanted).tolist() == []
        return [{self.about.subjects[at] for at in np.flatnonzero(each)} for each in found.any(axis=0)]
