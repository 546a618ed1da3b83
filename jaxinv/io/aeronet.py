"""Spectra of optical depth: AERONET Version 3 files, and tables with a column or row for each channel."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxinv.core.errors import InputError, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.tables.table import ERROR_WORDS, Column, Table, parse_table

_SHORTEST, _LONGEST = 0.15, 100.0  # µm; outside these, a wavelength must be in another unit
_WAVELENGTH = ("wavelength", "lambda", "wl", "wvl", "λ")
_DEPTH = ("aod", "aot", "tau", "od", "optical depth", "aerosol optical depth", "optical thickness",
          "aerosol optical thickness", "τ")  # fmt: skip
_TOTAL = ("tod", "total", "total od", "total optical depth", "total tau", "tau total", "aod total")
_AERONET = ("aod coincident input", "aod extinction total", "aod aod")
_TIME = ("time", "date", "datetime", "date time", "timestamp", "time utc", "utc", "month")
_DATES = (
    "ISO8601",
    "%Y-%b",
    "%Y-%m-%d %I:%M:%S %p",
    *(day + clock for day in ("%d-%b-%Y", "%d %b %Y") for clock in (" %H:%M:%S", " %H:%M", "")),
)
_SITE = ("aeronet site", "aeronet site name", "site", "site name", "station")
_LABEL = ("id", "name", "label", "sample", "spectrum", "case")
_CHANNEL = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)[\s_(\[]*(?:(nm|um|µm|μm|microns?)(?![a-z]))?(\D*)")
_BARE = re.compile(
    r"(?i)((?:(?:date|time|datetime|id|site)?[,;\t ]){0,3})((?:\d+(?:\.\d+)?(?:[,;\t ]+|$)){3,})"
)
_HEADER = re.compile(r"(?i)date_?\(dd[:-]mm[:-]y+\)|^\W*month\W+aod_")
_Roles = dict[str, dict[float, int]]


@dataclasses.dataclass(frozen=True, repr=False)
class Spectra:
    """Optical depths, with a row for each spectrum and a column for each channel, by rising wavelength.

    Attributes:
        channels: The nominal wavelengths in µm.
        wavelength: The exact ones, for each spectrum.
        optical_depth: NaN where missing.
        noise: Its standard errors, if the file has them.
        time: In UTC as datetime64, if the file has times. NaT where a row has none.
        labels: The "site" and the "label" of each spectrum, where the file has them.
        rows: The line of the file on which each spectrum starts.
        total: Whether the columns' names say that scattering by air is included.
        dropped: The rows that were left out, counted by cause.
        name: The file.
        pressure: The pressure in hPa at which scattering by air has been subtracted, if it has.
    """

    channels: np.ndarray
    wavelength: np.ndarray
    optical_depth: np.ndarray
    noise: np.ndarray | None
    time: np.ndarray | None
    labels: dict[str, np.ndarray]
    rows: np.ndarray
    total: bool
    dropped: dict[str, int]
    name: str = "The file"
    pressure: float | None = None
    _shown = ("name", "optical_depth", "total")
    __repr__ = short_repr

    def select(self, keep: list[int]) -> "Spectra":
        """Only the channels with the indices `keep`; `jaxinv.aerosol.prepare` chooses them by wavelength."""
        arrays = {name: getattr(self, name) for name in ("channels", "wavelength", "optical_depth", "noise")}
        return dataclasses.replace(self, **{n: a[..., keep] for n, a in arrays.items() if a is not None})


def read_spectra(path: PathLike) -> Spectra:
    """Read spectra of optical depth from an AERONET Version 3 file or a table.

    Args:
        path: The file. A table has a column for each channel, such as AOD_440nm, or the columns wavelength and aod.

    Returns:
        The spectra in the channels that have any value, for `jaxinv.aerosol.retrieve`.
    """
    table = read_aeronet_table(path)
    time, labels = _times(table)
    for key, aliases in (("site", _SITE), ("label", _LABEL)):
        if found := _named(table, aliases):
            labels.setdefault(key, table.text(found[0]))
    if columns := _channel_columns(table):
        spectra = _wide(table, columns, time, labels)
    elif table.matches(_WAVELENGTH) or not table.has_header:
        spectra = _long(table, time, labels)
    else:
        raise InputError(
            f"{table.name} holds no optical depths that can be recognised. Use an AERONET .lev10, .lev15, "
            ".lev20, .cad or .aod file, columns such as AOD_440nm, or the columns wavelength and aod. "
            f"{table.listing()}"
        )
    filled = np.flatnonzero(np.isfinite(spectra.optical_depth).any(0))
    if not filled.size:
        raise InputError(f"{table.name}: every optical depth is missing.")
    spectra = dataclasses.replace(spectra, name=table.name)
    return spectra.select(filled[np.argsort(spectra.channels[filled], kind="stable")].tolist())


def read_aeronet_table(path: PathLike) -> Table:
    """Any AERONET product as a table, whatever the number of lines above its header; or any other table."""
    content = text.read_bytes(str(path))
    if content.startswith(b"PK\x03\x04"):
        return parse_table(content, str(path))
    lines = text.decode(content, str(path)).split("\n")
    header = next((at for at, line in enumerate(lines[:40]) if _HEADER.search(line[:400])), 0)
    first = next((at for at, line in enumerate(lines) if line.strip() and not line.startswith("#")), 0)
    if not header and (bare := _BARE.fullmatch(lines[first])):
        numbers = [float(number) for number in re.findall(r"[\d.]+", bare[2])]
        if bare[1].strip(",; \t") or min(numbers) > _LONGEST:  # bare wavelengths as a header, not data
            lines[first] = bare[1] + re.sub(r"[\d.]+", r"aod_\g<0>", bare[2])
    return parse_table("\n".join([""] * header + lines[header:]), str(path))


def _named(table: Table, aliases: tuple[str, ...]) -> list[int]:
    return [at for at, label in enumerate(table.labels) if " ".join(label.words) in aliases]


def _channel_columns(table: Table) -> _Roles:
    """Columns by wavelength in µm, for the roles "depth", "total", "noise" and "exact"."""
    roles: _Roles = {}
    for at, name in enumerate(table.names if table.has_header else ()):
        if not (match := _CHANNEL.fullmatch(name.strip().casefold())):
            continue
        words, number = " ".join(re.findall(r"[^\W_]+", f"{match[1]} {match[4]}")), text.to_float(match[2])
        rest = " ".join(word for word in words.split() if word not in ERROR_WORDS)
        if words in ("exact wavelengths of aod um", "exact wavelengths of aod μm"):
            role = "exact"
        elif rest != words and rest in ("", *_DEPTH, *_TOTAL):
            role = "noise"
        elif words in _TOTAL:
            role = "total"
        elif words in (*_DEPTH, *_AERONET) or (not words and not _HEADER.search(" ".join(table.names[:3]))):
            role = "depth"
        else:
            continue
        micrometres = float(_micrometres(np.array([number]), match[3], f"{table.name}, column {name!r}")[0])
        if (twin := roles.setdefault(role, {}).setdefault(round(micrometres, 7), at)) != at:
            raise InputError(f"{table.name}: {table.listing([twin, at])} are the same channel. Remove one.")
    return roles if "depth" in roles or "total" in roles else {}


def _micrometres(values: np.ndarray, unit: str | None, where: str) -> np.ndarray:
    """Convert from µm or nm. If no unit is stated the size decides, since no wavelength is plausible in both."""
    unit = "nm" if unit == "nm" or (unit is None and values.min() > _LONGEST) else "µm"
    converted = values / 1000 if unit == "nm" else values
    if np.any(wrong := (converted < _SHORTEST) | (converted > _LONGEST)):
        value = values[wrong][0]
        cause = "is no wavelength of light"
        if unit == "µm" and value > _LONGEST:
            cause = "looks like nanometres given as micrometres"
        elif unit == "nm" and value < _LONGEST:
            cause = "looks like micrometres given as nanometres"
        raise InputError(f"{where}: {value:g} {unit} {cause}. Correct the value or its unit.")
    return converted


def _numbers(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    return np.where(values <= -99, np.nan, values)


def _noise(table: Table, column: int, depth: np.ndarray) -> np.ndarray:
    values = _numbers(table, column)
    if np.any(wrong := np.isfinite(depth) & ~(values > 0)):
        where = f"{table.name}, row {table.rows[wrong][0]}, column {table.names[column]!r}"
        raise InputError(f"{where}: the standard error is missing or not positive.")
    return np.where(np.isfinite(depth), values, np.nan)


def _wide(table: Table, roles: _Roles, time: np.ndarray | None, labels: dict[str, np.ndarray]) -> Spectra:
    columns = roles.get("depth") or roles["total"]
    depth = np.column_stack([_numbers(table, at) for at in columns.values()])
    channels = np.array(list(columns))
    wavelength = np.tile(channels, (len(table), 1))
    errors, noise = roles.get("noise", {}), np.full_like(depth, np.nan)
    for place, channel in enumerate(columns):
        if np.isnan(depth[:, place]).all():
            continue
        if (at := roles.get("exact", {}).get(channel)) is not None:
            exact = _numbers(table, at)
            if np.any(wrong := np.abs(exact / channel - 1) > 0.1):
                where = f"{table.name}, row {table.rows[wrong][0]}, column {table.names[at]!r}"
                raise InputError(f"{where}: {exact[wrong][0]:g} is not near {channel:g} µm.")
            if (known := np.isfinite(exact)).any():
                wavelength[:, place] = np.where(known, exact, np.sort(exact[known])[known.sum() // 2])
        if errors and channel not in errors:
            raise InputError(f"{table.name}: {table.names[columns[channel]]!r} alone has no standard error.")
        if errors:
            noise[:, place] = _noise(table, errors[channel], depth[:, place])
    if not errors and (shared := _named(table, tuple(ERROR_WORDS))):
        noise[:] = _noise(table, shared[0], np.fmax.reduce(depth, axis=1))[:, None]
    given = noise if np.isfinite(noise).any() else None
    total = "depth" not in roles
    return Spectra(channels, wavelength, depth, given, time, labels, table.rows, total, table.dropped)


def _long(table: Table, time: np.ndarray | None, labels: dict[str, np.ndarray]) -> Spectra:
    """Rows with the same time and labels make one spectrum."""
    if not table.has_header and len(table.names) not in (2, 3):
        raise InputError(f"{table.name} has no header. Add one that names the channels, such as AOD_440nm.")
    at = table.find("wavelength", Column(_WAVELENGTH, position=0))
    totals = [] if _named(table, _DEPTH) else _named(table, _TOTAL)
    source = totals[0] if totals else table.find("optical depth", Column(_DEPTH, position=1))
    error = table.find("standard error", Column(sorted(ERROR_WORDS), required=False, position=2))
    assert at is not None and source is not None
    where, unit, values = f"{table.name}, column {table.names[at]!r}", table.unit(at), _numbers(table, at)
    if np.isnan(values).any():
        raise InputError(f"{table.name}, row {table.rows[np.isnan(values)][0]}: the wavelength is missing.")
    if unit is None and values.min() > _LONGEST:
        warn(f"{where} states no unit. Its values are too large for micrometres, and are read as nanometres.")
    if unit not in (None, "nm", "µm"):
        values, unit = table.numbers(at, "µm"), "µm"
    channels, channel = np.unique(_micrometres(values, unit, where).round(7), return_inverse=True)
    keys = pd.DataFrame({"time": np.zeros(len(table)) if time is None else time, **labels})
    spectrum = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    if np.any(again := pd.Index(spectrum * channels.size + channel).duplicated()):
        raise InputError(
            f"{table.name}, row {table.rows[again][0]}: this spectrum already has the wavelength "
            f"{values[again][0]:g}. Tell spectra apart with a column named time or id."
        )
    first = np.unique(spectrum, return_index=True)[1]
    if first.size * channels.size > max(1000, 50 * len(table)):
        raise InputError(f"{where}: the spectra share too few wavelengths. Round them to nominal channels.")

    def spread(column: np.ndarray) -> np.ndarray:
        grid = np.full((first.size, channels.size), np.nan)
        grid[spectrum, channel] = column
        return grid

    depth = _numbers(table, source)
    noise = None if error is None else spread(_noise(table, error, depth))
    time, labels = None if time is None else time[first], {key: rows[first] for key, rows in labels.items()}
    arrays = channels, np.tile(channels, (first.size, 1)), spread(depth), noise
    return Spectra(*arrays, time, labels, table.rows[first], bool(totals), table.dropped)


def _times(table: Table) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
    """The times in UTC or, if they cannot be read without a guess, their text as a label."""
    found = sorted(_named(table, _TIME), key=lambda at: "date" not in table.labels[at].words)
    if not found:
        return None, {}
    stamps = pd.Series(table.text(found[0]), dtype=object)
    for at in found[1:2]:
        clock = pd.Series(table.text(at), dtype=object)
        if clock.str.fullmatch(r"(?i)(\d{1,2}:\d\d(:\d\d([.,]\d*)?)?( ?[ap]m|z)?)?").all():
            stamps = (stamps + " " + clock).str.strip()
    present = stamps != ""
    header = table.names[found[0]].casefold()
    orders = [r"\3-\2-\1", r"\3-\1-\2"]  # the day first, or the month
    if "dd" in header and "mm" in header:
        orders = orders[:1] if header.index("dd") < header.index("mm") else orders[1:]
    elif not stamps.str.contains(r"^\d\d?[/-]").any():  # with points or colons, the day comes first
        orders = orders[:1]
    readings = []
    for order in orders if not table.is_numeric(found[0]) or len(stamps[0]) >= 8 else ():
        iso = stamps.str.replace(r"^(\d\d?)[:./-](\d\d?)[:./-](\d{4})", order, regex=True)
        for form in _DATES:
            parsed = pd.to_datetime(iso, format=form, utc=True, errors="coerce")
            if present.any() and parsed[present].notna().all():
                readings.append(parsed.dt.tz_localize(None).to_numpy("datetime64[ms]"))
                break
    if readings and np.array_equal(readings[0], readings[-1], equal_nan=True):
        return readings[0], {}
    if not table.is_numeric(found[0]):
        cause = "may have the day or the month first" if readings else "is not a date in every row"
        warn(
            f"{table.name}: {table.names[found[0]]!r} {cause}, so it is kept as a label and the plots go by "
            "row. Write times as 2024-01-31 12:00."
        )
    return None, {"label": stamps.to_numpy(object)}
