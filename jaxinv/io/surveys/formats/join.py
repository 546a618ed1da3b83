"""Gives readings the positions that a second file holds for their stations."""

import contextlib
import re

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.formats.records import label
from jaxinv.io.tables.layout import Layout
from jaxinv.io.tables.table import Table

_PLACE = ("longitude", "latitude", "east", "north", "up")


def join_positions(table: Table, positions: Table) -> Table:
    """The rows of `table`, with the columns of `positions` in place of its own coordinates and heights.

    Rows are matched by station, and by line if both tables have one. A row without a match gets blanks.
    """
    keys = (
        ["station", "line"] if all(roles.named(each, "line") for each in (table, positions)) else ["station"]
    )
    own_keys, other_keys = ([_key_column(each, role) for role in keys] for each in (table, positions))
    replaced = _columns(table, *_PLACE) - set(own_keys)
    kept = [at for at in range(len(table.names)) if at not in replaced]
    # The day on which a station was surveyed is not that of its reading.
    skipped = {*other_keys, *(_columns(positions, "date", "time") if _columns(table, "date", "time") else ())}
    taken = {table.names[at].casefold() for at in kept}
    added = [
        at for at, name in enumerate(positions.names) if at not in skipped and name.casefold() not in taken
    ]
    arrays = {at: _values(positions, at) for at in added}
    places = [arrays[at] for at in added if at in _columns(positions, *_PLACE)]
    matches = _match(table, _keys(table, own_keys), positions, _keys(positions, other_keys), places)

    sources = [(table, at) for at in kept] + [(positions, at) for at in added]
    layout = Layout([source.names[at] for source, at in sources], [], table.rows, dropped=table.dropped)
    layout.arrays = [_values(table, at) for at in kept] + [_picked(arrays[at], matches) for at in added]
    layout.comments = [line for line in table.comments if not re.search(r"(?i)EPSG|^CRS:", line)]
    layout.comments += positions.comments
    joined = Table(layout, table.name, final=False)
    joined.labels = [source.labels[at] for source, at in sources]
    return joined


def _columns(table: Table, *wanted: str) -> set[int]:
    return {at for role in wanted for at in roles.named(table, role)}


def _key_column(table: Table, role: str) -> int:
    found = roles.named(table, role)
    plain = [at for at in found if table.labels[at].words[:1] == (role,)]
    index = table.only(
        plain or found, f"{role} by which readings and positions are matched", None, example=role
    )
    assert index is not None
    return index


def _keys(table: Table, columns: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*([label(cell).casefold() for cell in table.text(at)] for at in columns)))


def _values(table: Table, index: int) -> np.ndarray:
    """A column as numbers if it is one, so that each file's decimal marks and dummies are settled by itself."""
    if (moments := table.timestamps(index)) is not None:
        return moments
    if index not in _columns(table, "station", "line", "date", "time") and table.is_numeric(index):
        with contextlib.suppress(InputError):  # it is refused later, and only if it is used
            return table.numbers(index)
    return table.text(index)


def _picked(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values at `rows`, and a blank for -1."""
    blank = {"O": "", "M": "NaT"}.get(values.dtype.kind, np.nan)
    return np.concatenate([values, np.array([blank], values.dtype)])[rows]


def _named(key: tuple[str, ...]) -> str:
    return " on line ".join(part or "''" for part in key)


def _match(
    table: Table,
    wanted: list[tuple[str, ...]],
    positions: Table,
    offered: list[tuple[str, ...]],
    places: list[np.ndarray],
) -> np.ndarray:
    """For each of the keys `wanted`, its index among those `offered`, or -1."""
    used, first = set(wanted), dict[tuple[str, ...], int]()
    for at, key in enumerate(offered):
        if key[0] and key in used:
            twin = first.setdefault(key, at)
            if any(str(values[at]) != str(values[twin]) for values in places):
                raise InputError(
                    f"{positions.name}, rows {positions.rows[twin]} and {positions.rows[at]}: station "
                    f"{_named(key)} has two positions. Remove one of them."
                )
    matches = np.array([first.get(key, -1) for key in wanted])
    if not first:
        raise InputError(
            f"{positions.name} has none of the stations of {table.name}. It starts with {_named(offered[0])}, "
            f"and the readings with {_named(wanted[0])}. Label them alike."
        )
    if missing := list(dict.fromkeys(key for key in wanted if key not in first)):
        listed = ", ".join(map(_named, missing[:10])) + (", ..." if len(missing) > 10 else "")
        warn(
            f"{positions.name} has no position for {len(missing):,} station(s) of {table.name}: {listed} "
            f"(first: row {table.rows[matches < 0][0]}). Add them to use their readings."
        )
    return matches
