"""Groups of sister machines, each of which shares one engine."""

import logging
from collections.abc import Collection, Mapping, Sequence

from edgets.fleet.naming import matches, name_fault
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tables import names

log = logging.getLogger(__name__)

Groups = Mapping[str, tuple[str, ...]]
"""By each group's name, the shell patterns of its assets' names."""
NO_GROUPS: Groups = {}


def parse_groups(options: Sequence[str], sisters: bool) -> Groups:
    """From each `--group`. `--sisters` with none makes one group of all assets.

    >>> parse_groups(["pumps = P-*, spare"], False), parse_groups([], True)
    ({'pumps': ('P-*', 'spare')}, {'sisters': ('*',)})
    """
    groups = {}
    for option in options:
        name, _, members = (each.strip() for each in option.partition("="))
        patterns = tuple(each.strip() for each in members.split(","))
        if name_fault(name) or not all(each and each.isprintable() for each in patterns):
            raise ConfigError(
                f'--group takes a name and its assets, as in "pumps=P-*,spare", not {option!r:.80}.'
            )
        if name in groups:
            raise ConfigError(f"--group {name!r:.60} is given twice. Part its assets with commas.")
        groups[name] = patterns
    return groups or ({"sisters": ("*",)} if sisters else {})


def members_of(groups: Groups, assets: Collection[str]) -> dict[str, list[str]]:
    """By each engine's name, the assets that it learns from. An asset that is in no group has its own."""
    engines: dict[str, list[str]] = {name: [] for name in groups}
    for asset in assets:
        own = [] if name_fault(asset) else [name for name in groups if matches(asset, groups[name])]
        if len(own) > 1:
            raise ConfigError(f"{asset} is in the groups {names.listed(own)}. An asset can be in only one.")
        if not own and asset in groups:
            raise ConfigError(f"--group {asset!r:.60} has the name of an asset outside it. Give it its own.")
        engines.setdefault(own[0] if own else asset, []).append(asset)
    for name, patterns in groups.items():
        if not engines[name]:
            raise ConfigError(
                f"--group {name!r:.60} matches no asset. The assets are {names.listed(assets)}."
            )
        if unused := [each for each in patterns if not any(matches(asset, [each]) for asset in assets)]:
            log.warning("In --group %s, %s matches no asset yet.", name, names.listed(unused))
    return engines
