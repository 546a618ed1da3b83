"""The rows of an Excel workbook."""

import io
import warnings
import zipfile
from typing import Any

from jaxinv.core.errors import InputError
from jaxinv.io import text
from jaxinv.io.tables.cells import BREAK, SEP

_CONTROLS = str.maketrans({"\n": BREAK, "\r": "", SEP: " ", "\x00": "", "\u2212": "-", "\u00a0": " "})


def read_lines(data: bytes, name: str) -> list[str]:
    """The rows of the one sheet that holds a table, or of the one that --sheet names."""
    import openpyxl

    # openpyxl passes on whatever its XML and zip layers raise.
    with text.refuse_errors(f"{name} is not a workbook that can be read", remedy="Save it as CSV."):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > (limit := text.expansion_limit(len(data))):
            raise InputError(f"{name} expands past the limit of {limit / 1e6:,.0f} MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, name)
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = [SEP.join(map(_cell, row)).rstrip(SEP) for row in sheet.iter_rows(values_only=True)]
    width = max((row.count(SEP) for row in rows), default=0)
    if width * len(rows) > text.FREE_EXPANSION_BYTES:
        raise InputError(f"{name} spans {len(rows):,} rows by {width + 1:,} columns, past the limit.")
    return [row and row + SEP * (width - row.count(SEP)) for row in rows] + [""]


def _choose_sheet(sheets: list[Any], name: str) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if (wanted := text.hints().sheet) is not None:
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        raise InputError(f"{name} has no sheet {wanted!r}. Its sheets are {titles}.")
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"{name} has several sheets with numbers. Choose one of {titles} with {text.hint('sheet')}."
        )
    return (tables or sheets)[0]


def _holds_table(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(_cell(cell).lstrip("-")[:1].isdigit() for cell in row) for row in rows) >= 3


def _cell(value: Any) -> str:
    if isinstance(value, float):
        plain = repr(value)
        # 1.234 could be read as 1234, but 1.2340 cannot.
        return plain + "0" if plain[-4:-3] == "." and "e" not in plain else plain
    return "" if value is None else str(value).translate(_CONTROLS)
