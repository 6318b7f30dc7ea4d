"""Which assets are sisters, and how their data is joined."""

from pathlib import Path

import pytest

from edgets import ConfigError, DataError
from edgets.fleet.assets import by_file
from edgets.fleet.groups import members_of, parse_groups
from edgets.fleet.readings import Sisters
from edgets_runtime.core.roles import Roles
from tests.fleet.support import readings, write

ASSETS = ["P-1", "P-2", "spare", "fan", ""]


def sisters(folder, **rows):
    files = by_file([write(Path(folder, f"{name}.csv"), own) for name, own in rows.items()], Roles())
    return Sisters({name: fetch() for name, fetch in files.items()})


def test_an_asset_outside_the_groups_has_its_own_engine_and_a_nameless_one_joins_none(caplog):
    engines = members_of(parse_groups(["pumps=P-*, spare, spar"], True), ASSETS)
    assert engines == {"pumps": ["P-1", "P-2", "spare"], "fan": ["fan"], "": [""]}
    assert "spar matches no asset" in caplog.text
    assert members_of(parse_groups([], True), ASSETS) == {"sisters": ASSETS[:4], "": [""]}


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["P-*"], "a name and its assets"),
        (["=P-*"], "a name and its assets"),
        (["pumps=P-1,"], "a name and its assets"),
        (["pumps=P-1", "pumps=P-2"], "given twice"),
        (["pumps=P-*", "first=*1"], "P-1 is in the groups"),
        (["fan=P-*"], "the name of an asset"),
        (["pumps=p-*"], "matches no asset"),
    ],
)
def test_mistakes(groups, message):
    with pytest.raises(ConfigError, match=message):
        members_of(parse_groups(groups, False), ASSETS)


def test_files_are_joined_by_their_columns_names(tmp_path):
    first, second = readings(5), readings(7, channels=("flow", "level"), centre=50)
    table = sisters(tmp_path, b=second, a=first).table()
    assert table.streams.tolist() == ["a"] * 5 + ["b"] * 7
    assert table.values[:, table.channels.index("flow")].tolist() == [row["flow"] for row in first + second]

    with pytest.raises(DataError, match="only one of a and b has current"):
        sisters(tmp_path, a=first, b=readings(5, channels=("level", "flow", "current"))).table()
