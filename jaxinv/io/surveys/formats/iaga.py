"""IAGA-2002 files of magnetic observatories, as the record of a base station."""

import re

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.io.surveys.formats import records
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table
from jaxinv.io.tables.times import read_times

# Four elements follow the day of the year, each as the observatory's code and one letter.
_HEADING = re.compile(r'^[ "]*DATE\W+TIME\W+DOY\W+(\w{3})[A-Z](?:[^\w\n]+\1[A-Z]){3}[^\w\n]*$', re.I | re.M)
_DUMMY = 88_888  # marks an element that is not recorded, and 99999 a missing value
_WEAKEST = 15_000  # nT; less than the field anywhere on the Earth


def recognises(opening: str) -> bool:
    return bool(_HEADING.search(opening))


def read(content: str, name: str) -> Table:
    """The columns "date", "time" and "total_field (nT)". Files may be joined end to end."""
    heading = _HEADING.search(content)
    assert heading
    mark, names = records.delimiter(heading[0]), re.findall(r"\w+", heading[0].upper())
    found, struck, dropped = [], list[int](), dict[str, int]()
    start = content.count("\n", 0, heading.start()) + 1
    for row, line in enumerate(content.split("\n")[start:], start + 1):
        if line.lstrip(' \t"')[:1].isdigit():
            found.append((row, cells.split(line, mark)))
        elif re.search(r"\d:\d\d:\d\d\.\d", line) and "|" not in line:
            struck.append(row)
        elif _HEADING.match(line) and re.findall(r"\w+", line.upper()) != names:
            raise InputError(
                f"{name}, row {row}: the observatory or its elements change. Split the file there."
            )
    records.leave_out(struck, "commented out", name, dropped)
    found = records.without_cut_row(found, content, name, dropped)
    for record in found:
        records.check_width(record, len(names), name)
    table = records.as_written(names, found, name)
    elements = {}
    for index in range(3, 7):
        values = table.numbers(index)
        elements[names[index][-1]] = np.where(values < _DUMMY, values, np.nan)
    columns = records.dated(read_times(table, 0, 1)) | {"total_field (nT)": _total_field(elements, name)}
    return records.survey_table(table, columns, dropped)


def _total_field(elements: dict[str, np.ndarray], name: str) -> np.ndarray:
    """From one source for all rows: the scalar and the vector instrument differ by a step of some nT."""
    sources = [elements[key] for key in "FS" if key in elements]
    for keys in ("XYZ", "HEZ", "UVZ", "HZ"):
        if set(keys) <= set(elements):
            sources.append(np.sqrt(sum(elements[key] ** 2 for key in keys)))
            break
    sources = [np.where(values > _WEAKEST, values, np.nan) for values in sources]
    counts = [np.count_nonzero(~np.isnan(values)) for values in sources]
    if not any(counts):
        raise InputError(
            f"{name} gives neither the total field F nor whole components from which it follows. "
            "Download the observatory's data with F, or with their baselines added."
        )
    return next(values for values, count in zip(sources, counts) if count >= 0.9 * max(counts))
