"""The heights of a table's sensor and of the ground under it: their unit and their sign."""

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import projection
from jaxinv.io.surveys import channels, plausible, roles
from jaxinv.io.surveys.positions import Positions, constant
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table

_FOOT = 0.3048
_UPWARD = frozenset(("upward", "height", "elevation", "elev", "altitude", "alt"))
_DOWNWARD = frozenset(("depth", "глубина", "down"))


def states_unit(table: Table, index: int | None) -> bool:
    """Whether a column of heights says what it is in. One height for all rows always does."""
    return index is None or roles.dimension(table, index) is not None


def vertical_unit(table: Table, positions: Positions) -> tuple[float, bool]:
    """Metres in the unit of heights that state none, and whether that is only a guess from a map in feet."""
    if positions.stated.vertical is not None:
        return positions.stated.vertical, False
    in_feet = positions.stated.projected is not None and abs(positions.unit / _FOOT - 1) < 1e-3
    if in_feet and not states_unit(table, positions.columns.get("up")):
        return positions.unit, True
    return 1.0, False


def settled_unit(table: Table, positions: Positions, values: np.ndarray) -> float:
    """Metres in the unit of the heights. Beside a map in feet that is in doubt, and absolute gravity settles it."""
    vertical, guessed = vertical_unit(table, positions)
    if not guessed:
        return vertical
    index, crs = positions.columns["up"], positions.stated.projected
    why = "like the map"
    if channels.is_absolute(values, 1.0) and crs is not None and positions.plane:
        centre = [np.array([plausible.middle(axis) / positions.unit]) for axis in positions.plane]
        latitude = projection.transform(crs, projection.geographic(crs), *centre)[1][0]
        gravity, height = plausible.middle(values), plausible.middle(table.numbers(index))
        feet, metres = (abs(plausible.free_air_level(gravity, latitude, height * k)) for k in (vertical, 1))
        if abs(feet - metres) > 50:
            vertical, why = vertical if feet < metres else 1.0, "as the size of gravity there shows"
    name, other = ("metres", "ft") if vertical == 1 else ("feet", "m")
    warn(
        f"{cite(table, index)} states no unit, and is taken to be in {name}, {why}. "
        f"If it is not, pass {text.unit_hint(table.names[index], other)}."
    )
    return vertical


def read_lengths(table: Table, index: int, vertical: float) -> np.ndarray:
    """A vertical length in metres. `vertical` is the unit of a column that states none."""
    values = table.numbers(index, "m", suspects=cells.HIGH_SUSPECTS)
    return values if abs(vertical) == 1 or states_unit(table, index) else values * abs(vertical)


def read_heights(table: Table, columns: dict[str, int], up: str | None, vertical: float) -> np.ndarray:
    """The heights of the sensor in metres, positive up."""
    if (index := columns.get("up")) is None:
        return np.full(len(table), constant(table, up))
    upward = read_lengths(table, index, vertical)
    if up is None and roles.is_ground(table, index):
        if clearances := roles.named(table, "clearance"):
            warn(
                f"{cite(table, index)} plus {table.names[clearances[0]]!r} is taken as the height of the sensor."
            )
            return upward + read_lengths(table, clearances[0], vertical)
        warn(f"{cite(table, index)} is taken as the height of the sensor. See {argument('--up')}.")
    words = set(table.labels[index].words)
    if _DOWNWARD & words or (vertical < 0 and not _UPWARD & words):
        warn(f"{cite(table, index)} is taken as positive down, so its sign is changed.")
        return -upward
    return upward


def read_ground(
    table: Table, columns: dict[str, int], given: str | None, upward: np.ndarray, vertical: float
) -> np.ndarray | None:
    """The height of the ground or the sea floor under each station, if the table tells. Adds to `columns`."""
    if (given or "").lower() == "none":
        return None
    if (height := constant(table, given)) is not None:
        return np.full(len(table), height)
    kinds = {
        at: role for role in ("water_depth", "clearance", "ground") for at in roles.named(table, role)[::-1]
    }
    if (
        given is not None or np.nanmax(np.abs(upward), initial=0) < 30
    ):  # beside a ship, "depth" is the water's
        depths = [at for at, label in enumerate(table.labels) if label.words in (("depth",), ("глубина",))]
        kinds = dict.fromkeys(depths, "water_depth") | kinds
    if given is not None:
        index = table.index(given, "--ground")
    else:
        usable = [at for at in kinds if at not in columns.values() and table.is_numeric(at)]
        if not usable:
            return None
        index = usable[-1]
    try:
        lengths = read_lengths(table, index, vertical)
    except InputError:
        if given is not None:
            raise
        return None  # only a Bouguer reduction needs it, and that says which heights it took
    role = kinds.get(index, "ground")
    columns[role] = index
    if role == "water_depth":
        # A row without water is on land if it lies well above the ship, and otherwise a gap in the soundings.
        afloat = np.abs(lengths) > 0
        ashore = (lengths == 0) | (upward > plausible.middle(np.where(afloat, upward, np.nan)) + 2)
        return np.where(afloat, -np.abs(lengths), np.where(ashore, upward, np.nan))
    ground = upward - lengths if role == "clearance" else lengths
    if given is not None and (above := plausible.middle(ground - upward)) > 110:
        raise InputError(
            f"{cite(table, index)} lies {above:,.0f} m above the stations, so it is not their ground."
        )
    return ground
