"""One line of a table as cells."""

import csv
import re

from jaxinv.io.tables import cells

SEP = "\x1f"  # between the cells of a row; `text.decode` lets neither of these through
BREAK = "\x1e"  # a line break inside a cell
RULE = re.compile(r"[\s,;|+\x1f\"]*|(?=.*[=_-]{3})[\s,;|+:\x1f=_-]*")  # empty, or a line drawn under a header
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line or delimiter == SEP:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return line.split(delimiter)


def trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def datum(cell: str) -> bool:
    return cells.numeric(cell) or cell.casefold() in cells.BLANKS
