"""The text exports of Scintrex's CG-5 and CG-6 gravimeters."""

import contextvars
import re

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.formats import records
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table
from jaxinv.io.tables.times import read_times

_CG5 = re.compile(r"^ */-+(?:LINE|STATION|LAT)\b.*-GRAV\b.*-SD\b.*", re.I | re.M)
_CG6 = re.compile(r'^[ "/]*Station\W+Date\W+Time\W+CorrGrav\b.*\bStdErr\b.*', re.I | re.M)
_CG5_FIELDS = ("LINE", "STATION", "LAT", "LONG", "ALT", "GRAV", "SD", "DUR", "REJ", "TIME", "DATE", "TERRAIN")
_CG6_FIELDS = re.compile(
    r"station|date|time|line|(corr|raw)grav|std(dev|err)|[xy]|sensortemp|(tide|tilt|temp|drift)corr|measurdur"
    r"|instrheight|(lat|lon|elev)(user|gps)|corrections.*"
)
_SAMPLES_PER_SECOND = 6  # of a CG-5
_FREE_AIR = 0.3086  # mGal/m
_NEAR = 100.0  # metres by which a typed position may differ from that of the built-in receiver
PLACED = contextvars.ContextVar("placed", default=False)  # whether a second file gives the positions
_READING, _SIGMA = "meter_reading (mGal)", "sigma (mGal)"


def recognises(opening: str) -> bool:
    return bool(_CG5.search(opening) or _CG6.search(opening))


def read(content: str, name: str) -> Table:
    """One row for each reading, with times in UTC and whatever true positions the file holds."""
    heading = _CG6.search(content, 0, records.OPENING)
    return _cg6(content, heading[0], name) if heading else _cg5(content, name)


def _is_struck_out(line: str) -> bool:
    """Whether a line is a reading that someone has rejected, by a comment mark in front of it."""
    return line[0] in "#/!%*" and len(line.split()) > 10 and bool(re.search(r"\s\d\d?:\d\d:\d\d\s", line))


def _warn_of_tides(name: str, row: int) -> None:
    warn(
        f"{name}, row {row}: the meter's tide correction is off, so readings vary by up to 0.3 mGal in a day. "
        "Correct them first, unless the base was read every hour or two."
    )


def _cg5_records(content: str, name: str, dropped: dict[str, int]) -> Table:
    """The readings under `_CG5_FIELDS` and "GMT DIFF". Each survey in a dump has its own header and layout."""
    found, struck = list[records.Record](), list[int]()
    settings: dict[str, str] = {}
    blocks: dict[int, tuple[list[str], dict[str, str]]] = {}  # the headings and the settings for each row
    headings: list[str] = []
    for row, line in enumerate(map(str.strip, content.split("\n")), 1):
        if cells.RULE.fullmatch(line):
            continue
        if _CG5.match(line):
            headings = [word.rstrip(".") for word in re.findall(r"[A-Z][A-Z.+]*", line.upper())]
        elif _is_struck_out(line):
            struck.append(row)
        elif setting := re.fullmatch(r"/\s*([^:]+?)\.?:\s*(.*)", line):
            key = setting[1].upper()
            if key in ("DATE", "GMT DIFF", "TIDE CORRECTION"):
                settings = settings | {key: re.sub(r"\s", "", setting[2])}
        elif marker := re.fullmatch(r"(?i)Line\s+(\S+)", line):
            settings = settings | {"LINE": marker[1]}
        elif line[0] not in "/#" and (headings or len(line.split()) > 10):
            if not headings:
                raise InputError(f"{name}, row {row}: a reading above the row of headings. Move it below.")
            found.append((row, line.replace("/ ", "/").split()))
            blocks[row] = headings, settings
    records.leave_out(struck, "commented out", name, dropped)
    uniform = []
    for row, held in records.without_cut_row(found, content, name, dropped):
        headings, settings = blocks[row]
        records.check_width((row, held), len(headings), name)
        known = settings | dict(zip(headings, held))
        uniform.append((row, [known.get(field, "") for field in (*_CG5_FIELDS, "GMT DIFF")]))
    if untided := [row for row, _ in uniform if blocks[row][1].get("TIDE CORRECTION", "").upper() == "NO"]:
        _warn_of_tides(name, untided[0])
    return records.as_written((*_CG5_FIELDS, "GMT DIFF"), uniform, name)


def _cg5(content: str, name: str) -> Table:
    dropped: dict[str, int] = {}
    table = _cg5_records(content, name, dropped)
    reading, duration, height = (table.numbers(field) for field in ("GRAV", "DUR", "ALT"))
    empty = (duration <= 0) | (table.numbers("REJ") >= _SAMPLES_PER_SECOND * duration)
    if empty.any():
        warn(
            f"{name}: the meter rejected every sample of {empty.sum()} reading(s), which are left blank "
            f"(first: row {table.rows[empty][0]})."
        )
        reading[empty] = duration[empty] = np.nan
    if np.nan_to_num(table.numbers("TERRAIN")).any():
        warn(
            f"{name}: the readings hold the meter's own terrain correction. Do not correct for that ground again."
        )
    # GMT DIFF is positive west of Greenwich, so it is added.
    moments = read_times(table, table.index("DATE"), table.index("TIME"))
    moments = moments + records.hours(np.nan_to_num(table.numbers("GMT DIFF")))
    columns = {
        "line": _labels(table, "LINE"),
        "station": _labels(table, "STATION"),
        "longitude": table.numbers("LONG", "deg"),
        "latitude": table.numbers("LAT", "deg"),
        "upward (m)": height if np.nan_to_num(height).any() else height * np.nan,  # zero until one is typed
        _READING: reading,
        # SD is the scatter of the samples. One that is printed as 0.000 is below half of that last digit.
        _SIGMA: np.maximum(table.numbers("SD"), 0.0005) / np.sqrt(duration),
    }
    return records.survey_table(table, columns | records.dated(moments), dropped)


def _labels(table: Table, field: str) -> np.ndarray:
    return np.array([records.label(cell) for cell in table.text(field)], object)


def _cg6(content: str, heading: str, name: str) -> Table:
    mark = records.delimiter(heading)

    def headings(line: str) -> list[str]:
        return [cell.lstrip("/").lower() for cell in cells.trimmed(cells.split(line.lstrip(" /"), mark))]

    names, start = headings(heading), content.count("\n", 0, content.index(heading)) + 1
    found, struck, dropped = list[records.Record](), list[int](), dict[str, int]()
    for row, line in enumerate(content.split("\n")[start:], start + 1):
        if cells.RULE.fullmatch(line):
            continue
        if _CG6.match(line):
            if headings(line) != names:
                raise InputError(f"{name}, row {row}: the columns change. Split the file there.")
        elif line.lstrip(' "')[0] not in "/#":
            found.append((row, cells.split(line, mark)))
        elif _is_struck_out(line.lstrip(' "').replace(mark, " ")):
            struck.append(row)
    records.leave_out(struck, "commented out", name, dropped)
    found = records.without_cut_row(records.only_readings(found, name, dropped), content, name, dropped)
    for record in found:
        records.check_width(record, len(names), name)
    table = records.as_written(names, found, name)
    if flags := [at for at, field in enumerate(names) if field.endswith("[drift-temp-na-tide-tilt]")]:
        untided = table.numbers(flags[0]) // 10 % 10 == 0
        if untided.any():
            _warn_of_tides(name, table.rows[untided][0])
    lines = _labels(table, "line") if "line" in names else np.full(len(table), "", object)
    stations = table.text("station")
    added = [at for at, field in enumerate(names) if not _CG6_FIELDS.fullmatch(field)]  # by the user
    columns = {"line": lines, "station": stations} | {names[at]: table.text(at) for at in added}
    if not PLACED.get() and not any(
        set(added) & set(roles.named(table, role)) for role in ("longitude", "east")
    ):
        columns |= _cg6_positions(table, len(set(zip(lines, stations))))
    # The reading is brought down to the station's mark, whose height any file of positions gives.
    columns[_READING] = table.numbers("corrgrav") + _FREE_AIR * np.nan_to_num(_optional(table, "instrheight"))
    columns[_SIGMA] = np.maximum(_optional(table, "stderr"), 0.00005)  # half of the last digit
    return records.survey_table(table, columns | records.dated(read_times(table, 1, 2)), dropped)


def _optional(table: Table, field: str) -> np.ndarray:
    return table.numbers(field) if field in table.names else np.full(len(table), np.nan)


def _cg6_positions(table: Table, stations: int) -> dict[str, np.ndarray]:
    """The typed positions if they were kept up from station to station, or else the built-in receiver's."""
    typed, received = (
        np.array([_optional(table, axis + source) for axis in ("lon", "lat", "elev")])
        for source in ("user", "gps")
    )
    for place in (typed, received):
        place[:, (place[0] == 0) & (place[1] == 0)] = np.nan

    def is_kept_up(values: np.ndarray) -> bool:
        known = values[:, ~np.isnan(values).any(axis=0)]
        return np.unique(known, axis=1).shape[1] >= min(stations, 2)

    east = ((typed[0] - received[0] + 180) % 360 - 180) * np.cos(np.radians(typed[1]))
    apart = 111_000 * np.hypot(east, typed[1] - received[1]) > _NEAR
    has_fix = not np.isnan(received[:2]).all()
    # A receiver that has just been switched on may be far off, so a few rows do not count.
    placed = is_kept_up(typed[:2]) and apart.mean() < 0.1
    levelled = placed and is_kept_up(typed[2:])
    remedy = f"Surveyed positions, given with {argument('--stations')}, replace them."
    if placed and apart.any():
        warn(
            f"{table.name}: in {apart.sum()} row(s) the typed position lies over {_NEAR:g} m from the receiver's "
            f"(first: row {table.rows[apart][0]}). The typed ones are used. {remedy}"
        )
    if has_fix and not levelled:
        warn(
            f"{table.name}: the typed {'heights' if placed else 'positions'} do not follow the stations, so "
            f"those of the meter's receiver are used. Its heights err by metres, and 3 m make 1 mGal. {remedy}"
        )
    longitude, latitude = (typed if placed else received)[:2]
    return {"longitude": longitude, "latitude": latitude, "upward (m)": (typed if levelled else received)[2]}
