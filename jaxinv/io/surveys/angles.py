"""Longitudes and latitudes, which a table may spread over several columns."""

import re

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io.geo import units
from jaxinv.io.geo.projection import LOCAL, Pair
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables.table import Table


def is_angle_part(table: Table, index: int) -> bool:
    """Whether a column holds the minutes, seconds or hemisphere of an angle."""
    words = units.words(table.names[index])
    return not {"min", "minutes", "sec", "seconds", "hem", "hemisphere", "dir"}.isdisjoint(words)


def _angle(table: Table, index: int, negative: str) -> np.ndarray:
    """Degrees, with the minutes, seconds and hemisphere that may follow in columns of their own."""
    values = table.numbers(index, "deg")
    at = index + 1
    for divisor, pattern in ((60, "min(utes?)?"), (3600, "sec(onds?)?")):
        name = table.names[at] if at < len(table.names) else ""
        if not re.search(rf"(?i)(^|lat|lon|long|[\W_]){pattern}\)?$", name):
            break
        if divisor == 60 and (np.nan_to_num(values) % 1).any():  # minutes go with whole degrees only
            break
        values = np.copysign(np.abs(values) + np.abs(table.numbers(at)) / divisor, values)
        at += 1
    if at < len(table.names) and not table.is_numeric(at):
        letters, written = ["E", "W"] if negative == "west" else ["N", "S"], table.text(at)
        if all(cell.upper() in (*letters, "") for cell in set(written)):
            opposite = np.char.upper(written.astype(str)) == letters[1]
            return np.where(opposite, -np.abs(values), values)
    spelled = {*units.words(table.names[index]), *units.words(table.labels[index].stated)}
    if spelled & {negative, negative[0], f"deg{negative[0]}"} and not (values < 0).any():
        warn(f"{cite(table, index)} is taken as degrees {negative}, so its sign is changed.")
        return -values
    return values


def read_angles(table: Table, columns: list[int]) -> Pair:
    """The longitudes and latitudes in these two columns, with NaN where a receiver had no fix."""
    longitude, latitude = (_angle(table, at, side) for at, side in zip(columns, ("west", "south")))
    for values, at, limit in ((latitude, columns[1], 90), (longitude, columns[0], 360)):
        if (wrong := np.flatnonzero((values > limit) | (values < -limit))).size:
            raise InputError(
                f"{table.name}, row {table.rows[wrong[0]]}, column {table.names[at]!r}: "
                f"{values[wrong[0]]:.10g} is beyond {limit} degrees. Check {argument('--east')} and "
                f"{argument('--north')}, or pass {argument('crs', LOCAL)} if these are metres."
            )
    lost = (longitude == 0) & (latitude == 0)  # what a receiver logs without a fix
    if 0 < lost.mean() < 0.5 and not (np.hypot((longitude + 180) % 360 - 180, latitude)[~lost] < 5).any():
        longitude[lost] = np.nan
    return longitude, latitude
