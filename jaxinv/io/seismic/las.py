"""Well logs in the LAS format: depth, velocity and density in SI units."""

import dataclasses
import io
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, optional, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import units

_SONIC = (
    "DT", "DTC", "DTCO", "DTP", "DT4P", "DTCOMP", "DTLN", "DTLF", "DT24", "AC", "SONIC", "VP", "VEL", "VELP",
)  # fmt: skip
_DENSITY = ("RHOB", "RHOZ", "DEN", "DENS", "ZDEN", "RHO", "RHO8", "DENB", "DENSITY")
_DEPTH = ("DEPT", "DEPTH", "TVD", "MD")
_NULLS = (999.25, 999.0, 9999.0, 9999.25, 99999.0, 9999.99, 999.99)
_SPELLINGS = {
    "f": "ft", "uspf": "us/ft", "usec/ft": "us/ft", "usec/f": "us/ft", "uspm": "us/m", "usec/m": "us/m",
    "f/s": "ft/s", "g/c3": "g/cc", "gm/cc": "g/cc", "gr/cc": "g/cc", "gm/c3": "g/cc", "k/m3": "kg/m3",
}  # fmt: skip
_LIMITS = {"velocity": (250.0, 9000.0, "m/s"), "density": (700.0, 6000.0, "kg/m³")}


@dataclasses.dataclass(frozen=True, eq=False)
class WellLog:
    """The sonic and density of a well, in SI units and with NaN where they are missing.

    Attributes:
        depth: In m, increasing.
        velocity: In m/s.
        density: In kg/m³, or None.
        well: The well's name.
        curves: The curve and unit that each quantity came from.
    """

    depth: np.ndarray
    velocity: np.ndarray
    density: np.ndarray | None
    well: str
    curves: dict[str, str]
    __repr__ = short_repr


def is_las(path: PathLike) -> bool:
    """Whether the file at `path` is a LAS log.

    Returns:
        True if its name, or else its first section mark, says so.
    """
    if text.suffix(Path(path)) == ".las":
        return True
    with open(path, "rb") as file:
        return bool(re.match(rb"(?is)(\xef\xbb\xbf)?\s*(#[^\n]*\n\s*)*~V", file.read(4096)))


def read_las(path: PathLike, *, sonic: str | None = None, density: str | None = None) -> WellLog:
    """Read the sonic and the density of a LAS well log.

    Units are converted. Nulls, declared or not, and impossible readings become NaN.

    Args:
        path: The file.
        sonic: The curve of slowness or velocity. By default the first with a usual name, such as DT.
        density: The curve of density, or "none". By default the first with a usual name, such as RHOB.

    Returns:
        The log, for `impedance.log_to_time`, `impedance.seismogram` and `impedance.invert`.

    Example:
        >>> from jaxinv import io
        >>> sorted(io.read_las("examples/data/well.las").curves)
        ['density', 'depth', 'velocity']
    """
    las = _parse(path := Path(path))
    index = las.curves[0]
    if index.mnemonic not in _DEPTH:
        index = _find(las, path, _DEPTH, None, "") or index
    if not index.unit.strip() and "STRT" in las.well:
        index.unit = las.well["STRT"].unit
    depth = _numbers(index, path) * _unit(index, path, ("length",)).factor
    nulls = [text.to_float(word) for word in text.hints().dummies if re.fullmatch(r"[-+.,\deE]+", word)]
    if "NULL" in las.well and isinstance(las.well["NULL"].value, int | float | np.number):
        nulls.append(float(las.well["NULL"].value))
    depth[np.isin(_numbers(index, path), [*nulls, -999.25, -9999.0])] = np.nan
    order = np.argsort(depth, kind="stable")[: np.isfinite(depth).sum()]

    found = {"velocity": _find(las, path, _SONIC, sonic, argument("sonic"))}
    if found["velocity"] is None:
        raise InputError(f"{path} has no sonic curve. {_listing(las)} Name one with {argument('sonic')}.")
    if (density or "").lower() != "none":
        found["density"] = _find(las, path, _DENSITY, density, argument("density"))
    curves = {name: curve for name, curve in found.items() if curve is not None}
    values = {name: _physical(name, curve, path, nulls)[order] for name, curve in curves.items()}
    if np.isfinite(values["velocity"]).sum() < 2:
        name = curves["velocity"].mnemonic
        raise InputError(f"{path}: {name} holds only nulls. Name another with {argument('sonic')}.")
    sources = {name: f"{curve.mnemonic} ({curve.unit})" for name, curve in {"depth": index, **curves}.items()}
    well = str(las.well["WELL"].value) if "WELL" in las.well else ""
    return WellLog(depth[order], values["velocity"], values.get("density"), well, sources)


def _parse(path: Path) -> Any:
    lasio = optional("lasio", "seismic")
    content = text.read_text(path)
    if not re.search(r"(?im)^\s*~(A|Log_Data)", content) or not re.search(r"(?im)^\s*~(C|Log_Def)", content):
        raise InputError(f"{path} is not a LAS well log: it lacks the ~Curve or the ~ASCII section.")
    content = "\n".join(line.strip() for line in content.split("\n"))
    content = re.sub(r"(?m)^~\w", lambda mark: mark[0].upper(), content)
    _check_rows(content, path)
    quiet = logging.getLogger("lasio")
    level = quiet.level
    quiet.setLevel(logging.ERROR)
    try:
        las = lasio.read(io.StringIO(content), ignore_header_errors=True, null_policy="none", engine="normal")
    except Exception as error:  # lasio raises many kinds
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
        raise InputError(f"{path} cannot be read as a LAS well log: {cause[:200]}") from error
    finally:
        quiet.setLevel(level)
    if len(las.curves) < 2 or len(las.curves[0].data) < 2:
        raise InputError(f"{path} holds no log: it needs two curves and two rows.")
    return las


def _check_rows(content: str, path: Path) -> None:
    """A short row would shift every later value into another curve."""
    curves = re.search(r"(?ms)^~C[^\n]*\n(.*?)^~", content)
    data = re.search(r"(?m)^~A[^\n]*\n", content)
    if not curves or not data or re.search(r"(?im)^(WRAP\s*\.\s*YES|DLM\s*\.\s*COMMA)", content):
        return
    count = sum("." in line and line[0] != "#" for line in curves[1].split("\n"))
    first = content.count("\n", 0, data.end()) + 1
    for number, line in enumerate(content[data.end() :].split("\n"), first):
        if line.startswith("~"):
            return
        words = len(re.sub(r"(?<=\d)-(?=\d)", " -", line).split()) if line.strip("\x1a") else count
        if words != count and len(line.split()) != count and line[0] != "#" and '"' not in line:
            raise InputError(f"{path}: line {number} holds {words} values, but there are {count} curves.")


def _listing(las: Any) -> str:
    return "Its curves are " + ", ".join(curve.mnemonic for curve in las.curves[:40]) + "."


def _find(las: Any, path: Path, usual: tuple[str, ...], given: str | None, flag: str) -> Any:
    for name in usual if given is None else (given.upper(),):
        matches = [c for c in las.curves if name in (c.mnemonic.upper(), c.original_mnemonic.upper())]
        if len(matches) > 1 and flag:
            names = " or ".join(curve.mnemonic for curve in matches)
            raise InputError(f"{path} has several curves named {name}. Choose {names} with {flag}.")
        if matches:
            return matches[0]
    if given is not None:
        raise InputError(f"{path} has no curve for {flag} {given}. {_listing(las)}")
    return None


def _numbers(curve: Any, path: Path) -> np.ndarray:
    if np.asarray(curve.data).dtype.kind in "fiu":
        return np.array(curve.data, float)
    blanks = {"", "null", "na", "n/a", "-", *(word.lower() for word in text.hints().dummies)}
    values = np.full(len(curve.data), np.nan)
    for row, word in enumerate(map(str, curve.data)):
        try:
            values[row] = np.nan if word.lower() in blanks else text.to_float(word)
        except ValueError:
            raise InputError(
                f"{path}: {curve.mnemonic} holds {word[:30]!r} in data row {row + 1}. If that marks a "
                f"missing value, state it with {text.hint('dummies', flag='--dummy')}."
            ) from None
    return values


def _unit(curve: Any, path: Path, dimensions: tuple[str, ...]) -> units.Unit:
    stated = {name.upper(): unit for name, unit in text.hints().units.items()}
    curve.unit = stated.get(curve.mnemonic.upper(), curve.unit).strip()
    unit = units.unit(_SPELLINGS.get(curve.unit.lower(), curve.unit))
    if unit is None or unit.dimension not in dimensions:
        example = {"length": "m", "slowness": "us/ft", "density": "g/cc"}[dimensions[0]]
        raise InputError(
            f"{path}: the unit of {curve.mnemonic}, {curve.unit!r}, is no {' or '.join(dimensions)}. "
            f"State it, as in {text.unit_hint(curve.mnemonic, example)}."
        )
    return unit


def _physical(name: str, curve: Any, path: Path, nulls: list[float]) -> np.ndarray:
    """The curve in SI units, with NaN for nulls, declared or not, and for impossible readings."""
    raw = _numbers(curve, path)
    unit = _unit(curve, path, ("slowness", "speed") if name == "velocity" else ("density",))
    raw[np.isin(raw, nulls) | ~np.isfinite(raw)] = np.nan
    undeclared = (raw <= 0) | np.isin(raw, _NULLS)
    if undeclared.any():
        count, example = undeclared.sum(), raw[undeclared][0]
        warn(f"{path}: {count:,} values of {curve.mnemonic}, such as {example:g}, were taken as nulls.")
    raw[undeclared] = np.nan
    values = 1 / (raw * unit.factor) if unit.dimension == "slowness" else raw * unit.factor
    low, high, symbol = _LIMITS[name]
    impossible = (values < low) | (values > high)
    if impossible.sum() > 0.3 * np.isfinite(values).sum():
        raise InputError(
            f"{path}: in {curve.unit}, {curve.mnemonic} gives a {name} of {np.median(values[impossible]):.4g}"
            f" {symbol}. State its true unit with {text.unit_hint(curve.mnemonic, 'UNIT')}."
        )
    if impossible.any():
        limits = f"{low:g} to {high:g} {symbol}"
        warn(f"{path}: dropped {impossible.sum():,} values of {curve.mnemonic} outside {limits}.")
    return np.where(impossible, np.nan, values)
