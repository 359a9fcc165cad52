"""A sheet as CSV, TSV, a workbook or a NumPy file. Every number keeps all its digits."""

import csv
import io
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from mpidyk.errors import ConfigError
from mpidyk.export.sheets import Cell, Sheet
from mpidyk.text import inert, without_controls

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1 << 20, 1 << 14, 32_767
"""What a worksheet and one of its cells can hold."""


def write_text(sheet: Sheet, file: BinaryIO, delimiter: str = ",") -> None:
    for row in itertools.chain([sheet.header], sheet.rows):
        line = io.StringIO()
        cells = [inert(without_controls(cell)) if isinstance(cell, str) else cell for cell in row]
        # Where a spreadsheet splits at semicolons, an unquoted one could begin a formula.
        risky = any(";" in cell for cell in cells if isinstance(cell, str))
        quoting: Any = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
        csv.writer(line, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerow(cells)
        file.write(line.getvalue().encode())


def write_workbook(sheet: Sheet, file: BinaryIO) -> None:
    if sheet.height + 1 > _MOST_ROWS or len(sheet.header) > _MOST_COLUMNS:
        raise ConfigError(
            f"{sheet.height + 1:,} rows and {len(sheet.header):,} columns are more than a "
            f"worksheet holds ({_MOST_ROWS:,} and {_MOST_COLUMNS:,}); export to .csv or .npy"
        )
    try:
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell
    except ImportError as error:
        raise ConfigError(
            "workbooks need openpyxl, which mpidyk's `excel` extra brings: pip install openpyxl"
        ) from error
    book = Workbook(write_only=True)
    page = book.create_sheet(sheet.title)
    page.freeze_panes = "B2"

    def cell(value: Cell) -> Any:
        # Left to itself, openpyxl takes "=a" for a formula, and rounds numbers to 16 digits.
        made = WriteOnlyCell(page, without_controls(str(value))[:_MOST_CHARACTERS])
        if isinstance(value, str) or not math.isfinite(value):
            made.data_type, made.quotePrefix = "s", True
        else:
            made.data_type = "n"
        return made

    for row in itertools.chain([sheet.header], sheet.rows):
        page.append([None if value == "" else cell(value) for value in row])
    book.save(file)


def write_array(sheet: Sheet, file: BinaryIO) -> None:
    np.save(file, sheet.values)


WRITERS: dict[str, Callable[[Sheet, BinaryIO], None]] = {
    ".csv": write_text,
    ".tsv": partial(write_text, delimiter="\t"),
    ".xlsx": write_workbook,
    ".npy": write_array,
}
