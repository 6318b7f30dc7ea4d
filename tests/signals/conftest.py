import pytest

from tests.signals.fan import OPTIONS, fan, trained, written
from tests.tracing import real_trace, tracing_with


@pytest.fixture(scope="session")
def fan_engine(tmp_path_factory):
    """A detector that has every kind of input and of derived channel. It learned from 10-minute means."""
    folder = tmp_path_factory.mktemp("fan")
    history = fan(days=21, seed=0)
    history.loc[[100, 101, 900], "bearing"] = -127  # which the options name
    history.loc[[200, 201, 202, 700], "flow"] = -4000  # which training must find
    with tracing_with(real_trace):
        return trained(written(history, folder / "history.csv"), folder, **OPTIONS)
