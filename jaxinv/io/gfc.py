"""Global gravity models in the ICGEM format, versions 1.0 and 2.0."""

import calendar
import datetime
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import gammaln

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.memory import check_memory
from jaxinv.io import text

_VARYING = ("gfct", "trnd", "dot", "acos", "asin")
_RECORD = re.compile(r"(?im)^[ \t]*gfct?[ \t]+\d+[ \t]+\d+[ \t]")


def read_coefficients(path: str, degree: int | None, epoch: float | None) -> tuple[Any, ...]:
    """The fully normalized coefficients of a .gfc file, its GM, its reference radius and its name."""
    content = text.read_text(path)
    end = re.search(r"(?im)^[ \t]*end_of_head.*$", content)
    first = _RECORD.search(content, end.end() if end else 0)
    if first is None:
        raise InputError(f"{path} is not an ICGEM model: no line starts with gfc and a degree and order.")
    start = end.end() if end else first.start()
    head = re.split(r"(?im)^[ \t]*begin_of_head.*$", content[:start])[-1]
    pairs = (words for line in head.split("\n") if len(words := line.split()) >= 2)
    header = {re.sub(r".*(?=gravity_constant$)", "", words[0].lower()): words[1] for words in pairs}
    gm, radius, stated = (_positive(header, k, path) for k in ("gravity_constant", "radius", "max_degree"))
    if header.get("product_type", "gravity_field").lower() != "gravity_field":
        raise InputError(f"{path} holds {header['product_type']}, not a gravity_field.")
    if degree is not None and degree < 0:
        raise InputError(f"degree must not be negative, but it is {degree}.")
    size = 1 + int(stated if degree is None else min(degree, stated))
    check_memory(40.0 * size * size, f"Degree {size - 1} of {path}", "Read it to a lower degree.")

    reader = _Records(size, int(stated), epoch, header.get("format", "").lower() == "icgem2.0")
    for row, line in enumerate(content[start:].split("\n"), content.count("\n", 0, start) + 1):
        if (words := line.split()) and not words[0].startswith("#"):
            try:
                reader.add(words)
            except (ValueError, IndexError) as error:
                why = error if isinstance(error, InputError) else "it is not a line of coefficients"
                raise InputError(f"{path}, row {row}: {why}: {line.strip()[:70]!r}.") from None
    if reader.varying and epoch is None:
        warn(f"{path} varies in time. With no {argument('epoch')}, trends and periodic terms are left out.")
    if (missing := np.argwhere(np.tril(~reader.seen)[2:])).size:
        n, m = missing[0] + [2, 0]
        if reader.expired:
            raise InputError(f"{path} does not cover the epoch {epoch:g} for degree {n} and order {m}.")
        warn(f"{path} lacks {len(missing)} coefficients, taken as 0; the first has degree {n} and order {m}.")
    if not reader.seen[0, 0]:
        reader.values[0, 0, 0] += 1
    coefficients = _normalized(reader.values, header.get("norm", "fully_normalized").lower(), path)
    return coefficients, gm, radius, header.get("modelname", Path(path).stem)


def _positive(header: dict[str, str], key: str, path: str) -> float:
    try:
        value = text.to_float(header[key])
    except (KeyError, ValueError):
        value = math.nan
    if not (0 < value < math.inf or (key == "max_degree" and value == 0)):
        raise InputError(f"{path}: the header needs a positive number for {key}.")
    return value


def _year(word: str) -> float:
    """A decimal year from yyyymmdd or yyyymmdd.hhmm."""
    day, _, clock = word.partition(".")
    date, clock = datetime.datetime.strptime(day, "%Y%m%d"), clock.ljust(4, "0")
    days = date.timetuple().tm_yday - 1 + int(clock[:2]) / 24 + int(clock[2:4]) / 1440
    return date.year + days / (365 + calendar.isleap(date.year))


class _Records:
    """Adds up the lines below the header."""

    def __init__(self, size: int, stated: int, epoch: float | None, spans: bool) -> None:
        self.values, self.seen = np.zeros((2, size, size)), np.zeros((size, size), bool)
        self.varying = self.expired = False
        self._stated, self._epoch, self._spans = stated, epoch, spans
        self._origins: dict[tuple[int, int], float] = {}

    def add(self, words: list[str]) -> None:
        key, n, m = words[0].lower(), int(words[1]), int(words[2])
        if key != "gfc" and key not in _VARYING:
            raise InputError("the key is not known")
        if not 0 <= m <= n <= self._stated:
            raise InputError(f"the order must not exceed the degree, nor that max_degree ({self._stated})")
        if n >= len(self.seen):
            return
        c, s = text.to_float(words[3]), text.to_float(words[4]) if m else 0.0
        if not math.isfinite(c + s):
            raise InputError("a coefficient is not finite")
        if n >= 2 and max(abs(c), abs(s)) >= 0.9:
            raise InputError("a coefficient is too large; the line may be cut off")
        factor = 1.0 if key == "gfc" else self._factor(key, n, m, words)
        if factor is None:
            return
        if key in ("gfc", "gfct"):
            if self.seen[n, m]:
                remedy = f"; give an epoch with {argument('epoch')}" if self._spans else ""
                raise InputError(f"the coefficient appears twice{remedy}")
            self.seen[n, m] = True
        self.values[0, n, m] += factor * c
        self.values[1, n, m] += factor * s

    def _factor(self, key: str, n: int, m: int, words: list[str]) -> float | None:
        """The weight of a time-variable term at the epoch; None if it does not apply."""
        self.varying |= key != "gfct"
        if self._epoch is None:
            return 1.0 if key == "gfct" else None
        periodic = key in ("acos", "asin")
        if self._spans:
            origin, end = map(_year, words[-3:-1] if periodic else words[-2:])
            if not origin <= self._epoch < end:
                self.expired = True
                return None
        elif key == "gfct":
            origin = self._origins[n, m] = _year(words[-1])
        elif (n, m) in self._origins:
            origin = self._origins[n, m]
        else:
            raise InputError("no gfct line above gives the reference epoch")
        years = self._epoch - origin
        if periodic:
            if not (period := text.to_float(words[-1])) > 0:
                raise InputError("the period must be positive")
            return (math.cos if key == "acos" else math.sin)(2 * math.pi * years / period)
        return 1.0 if key == "gfct" else years


def _normalized(values: np.ndarray, norm: str, path: str) -> np.ndarray:
    if norm == "fully_normalized":
        return values
    if norm != "unnormalized" or len(values[0]) > 140:
        raise InputError(f"{path}: norm is {norm}, not fully_normalized or, below degree 140, unnormalized.")
    n, m = np.ogrid[: len(values[0]), : len(values[0])]
    ratio = np.exp((gammaln(n + m + 1) - gammaln(np.abs(n - m) + 1)) / 2)
    return values * ratio / np.sqrt((2 * n + 1) * np.where(m == 0, 1, 2))
