"""MGD77T, the tab-delimited format in which NOAA's NCEI keeps marine gravity and magnetics."""

import re

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.surveys.formats import records
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table
from jaxinv.io.tables.times import read_times

_ORDER = (
    "SURVEY_ID TIMEZONE DATE TIME LAT LON POS_TYPE NAV_QUALCO BAT_TTIME CORR_DEPTH BAT_CPCO BAT_TYPCO BAT_QUALCO "
    "MAG_TOT MAG_TOT2 MAG_RES MAG_RESSEN MAG_DICORR MAG_SDEPTH MAG_QUALCO GRA_OBS EOTVOS FREEAIR GRA_QUALCO "
    "LINEID POINTID"
)
_FIELDS = _ORDER.split()
_NEEDED = "".join(rf"(?=.*\b{field}\b)" for field in _FIELDS[:6])
_HEADING = re.compile(rf"^{_NEEDED}.*", re.I | re.M)
# The columns under each code of quality.
_COLUMNS = {
    "NAV_QUALCO": {"LON": "longitude", "LAT": "latitude"},
    "BAT_QUALCO": {"CORR_DEPTH": "water_depth (m)"},
    "MAG_QUALCO": {
        "MAG_TOT": "total_field (nT)",
        "MAG_TOT2": "total_field_2 (nT)",
        "MAG_RES": "magnetic_anomaly (nT)",
    },
    "GRA_QUALCO": {"GRA_OBS": "observed_gravity (mGal)", "FREEAIR": "free_air (mGal)"},
}
_BAD = (4, 5, 6)  # bad, and suspected by the contributor or by the data centre


def recognises(opening: str, name: str) -> bool:
    return text.suffix(name) in (".m77t", ".h77t") or bool(_HEADING.search(opening))


def read(content: str, name: str) -> Table:
    """The measured columns that hold anything, with times in UTC."""
    dropped: dict[str, int] = {}
    table = _records(content, name, dropped)

    def numbers(field: str) -> np.ndarray:
        return table.numbers(field) if field in table.names else np.full(len(table), np.nan)

    columns = {"survey": table.text("SURVEY_ID")} | records.dated(_moments(table))
    for code, fields in _COLUMNS.items():
        values = {heading: numbers(field) for field, heading in fields.items()}
        bad = np.isin(numbers(code), _BAD) & ~np.isnan(list(values.values())).all(axis=0)
        if bad.any():
            warn(
                f"{name}: {code} marks {bad.sum():,} row(s) as bad or suspect (first: row {table.rows[bad][0]}), "
                f"so their {', '.join(fields)} are left blank. To use them, clear that code."
            )
        columns |= {heading: np.where(bad, np.nan, each) for heading, each in values.items()}
    if np.nan_to_num(numbers("MAG_DICORR")).any():  # the format states only a correction that was made
        columns = {key.replace("total_field", "total_field_diurnal"): each for key, each in columns.items()}
    depth = numbers("MAG_SDEPTH")
    airborne = np.count_nonzero(depth < 0) > np.count_nonzero(depth >= 0)
    columns["upward (m)"] = -depth if airborne else np.zeros(len(table))
    if "LINEID" in table.names:
        lines = table.text("LINEID")
        several = (columns["survey"] != columns["survey"][0]).any()
        columns["line"] = np.where(lines == "", "", columns["survey"] + " " + lines) if several else lines
    columns |= {field: table.text(at) for at, field in enumerate(table.names) if field not in _FIELDS}
    return records.survey_table(table, columns, dropped)


def _records(content: str, name: str, dropped: dict[str, int]) -> Table:
    heading = _HEADING.search(content, 0, records.OPENING)
    mark = records.delimiter(heading[0]) if heading else "\t"
    names = cells.trimmed(cells.split(heading[0].upper().lstrip(" #"), mark)) if heading else _FIELDS
    start = content.count("\n", 0, heading.start()) + 1 if heading else 0
    found = []
    for row, line in enumerate(content.split("\n")[start:], start + 1):
        held = cells.trimmed(cells.split(line, mark))
        # A survey's header record, the headings of either kind of record, and remarks.
        if (
            held
            and held[0].upper() not in ("SURVEY_ID", names[0])
            and held[1:2] != ["MGD77T"]
            and held[0][:1] != "#"
        ):
            found.append((row, held))
    if not found:
        raise InputError(f"{name} holds no data records of MGD77T. Those are in the survey's .m77t file.")
    found = records.without_cut_row(records.only_readings(found, name, dropped), content, name, dropped)
    for record in found:  # empty cells at the end of a row are left out, but blanks cannot show those before
        records.check_width(record, len(names), name, least=None if mark == " " else 3)
    return records.as_written(names, found, name)


def _moments(table: Table) -> np.ndarray:
    """TIME is hhmm with a fraction of the minute, and TIMEZONE the hours to add for UTC."""
    hour, minute = np.divmod(table.numbers("TIME"), 100)
    zone = np.nan_to_num(table.numbers("TIMEZONE"))
    if (wrong := (hour < 0) | (hour > 24) | (minute > 60) | (np.abs(zone) > 14)).any():
        raise InputError(
            f"{table.name}, row {table.rows[wrong][0]}: TIME must be hours and minutes, as in 2359.5, and "
            "TIMEZONE at most 14 hours. Correct them, or leave them empty."
        )
    days = read_times(table, table.index("DATE"), None)
    if np.isnan(hour).all():
        return days
    return days + records.hours(hour + minute / 60 + zone)
