"""Tables of numbers in text, as people and programs write them."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpidyk.arrays import Array
from mpidyk.errors import ConfigError
from mpidyk.files.cells import is_hole, is_number, is_truth, missing_value, number
from mpidyk.files.dialect import Hint, find_decimal, find_delimiter
from mpidyk.files.faults import listed, quoted, require_memory
from mpidyk.files.layout import Layout, find_layout
from mpidyk.files.lines import BLANKS, Lines, read_lines, split, trimmed
from mpidyk.files.options import TextOptions, setting
from mpidyk.files.triangles import mirrored_correlations

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")

_BLOCK_ROWS = 4096
_SWAP_MARKS = str.maketrans(",.", ".,")
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True)
class Table:
    values: Array
    label_index: int | None
    """The column of `values` that was asked for."""
    worded: bool
    """Whether that column held two words, which are now 0 and 1."""


def read_table(
    path: Path, options: TextOptions, hint: Hint = None, label_column: str | int | None = None
) -> Table:
    options.check(path, "a table", "header", "row_labels", "delimiter", "decimal", "encoding")
    lines = read_lines(path, options.encoding)
    delimiter = find_delimiter(lines, options, hint)
    lines = mirrored_correlations(lines, delimiter)
    name = label_column if isinstance(label_column, str) else None
    layout = find_layout(lines, delimiter, options, hint, name)
    labelled = layout.marked_labels
    label = None
    if label_column is not None:
        label = _find_column(lines, delimiter, layout, label_column)
    if options.row_labels is None and not labelled and 0 in layout.worded and label != 0:
        labelled = True
        if isinstance(label_column, int):
            raise lines.fault(
                layout.start,
                f"the first column holds row labels, which label_column = {label_column} may or "
                "may not count; give the column's name, or to count from 0 after the labels "
                + setting("row_labels = true"),
            )
    if layout.width == labelled:
        raise ConfigError(f"{path}: has only one column, so it cannot have row labels")

    text_columns = [0] if labelled else []
    if label is not None and _holds_words(lines, delimiter, layout, label):
        text_columns.append(label)
    body = _Body(lines, delimiter, layout, text_columns, options.decimal)
    values, words = body.read()
    if labelled and options.row_labels is None:
        _check_row_labels(lines, layout, words[0])
    if label is not None and label in words:
        values[:, label] = _two_classes(lines, layout.start, words[label])
    if label is not None and np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise lines.fault(
            layout.start + row,
            f"column {layout.margin + column + 1} is infinite; correct it, or remove the sample",
        )
    index = None if label is None else label - labelled
    return Table(values[:, int(labelled) :], index, label in words)


class _Body:
    """The rows of data: NumPy's reader takes clean blocks, and the others go cell by cell."""

    def __init__(
        self,
        lines: Lines,
        delimiter: str,
        layout: Layout,
        text_columns: list[int],
        decimal: str | None,
    ) -> None:
        self.lines, self.delimiter, self.layout = lines, delimiter, layout
        self.text_columns = text_columns
        numeric = [layout.margin + k for k in range(layout.width) if k not in text_columns]
        self.decimal = decimal or find_decimal(lines, layout.start, delimiter, numeric)

    def read(self) -> tuple[Array, dict[int, list[str]]]:
        """The numbers, with zeros in the text columns, and the cells of those columns."""
        start, end = self.layout.start, len(self.lines.texts)
        require_memory(8 * (end - start) * self.layout.width, self.lines.path, "save it as .npy")
        values = np.empty((end - start, self.layout.width))
        words: dict[int, list[str]] = {k: [] for k in self.text_columns}
        for low in range(start, end, _BLOCK_ROWS):
            rows = range(low, min(low + _BLOCK_ROWS, end))
            block, cells = self._read_clean(rows) or self._read_cells(rows)
            values[low - start : rows.stop - start] = block
            for k in words:
                words[k] += cells[k]
        return values, words

    def _read_clean(self, rows: range) -> tuple[Array, dict[int, list[str]]] | None:
        texts = self.lines.texts[rows.start : rows.stop]
        margin, end = self.layout.margin, self.layout.margin + self.layout.width
        length = len(split(texts[0], self.delimiter))
        swapped = self.decimal == ","
        if length < end or (swapped and self.delimiter == ","):
            return None
        if swapped:
            texts = "\n".join(texts).translate(_SWAP_MARKS).split("\n")
        words: dict[int, list[str]] = {k: [] for k in self.text_columns}
        converters: dict[int | str, Callable[[str], float]]
        converters = {margin + k: _collector(cells, swapped) for k, cells in words.items()}
        converters |= dict.fromkeys([*range(margin), *range(end, length)], _nothing)
        try:
            block = np.loadtxt(
                texts,
                delimiter=None if self.delimiter == BLANKS else self.delimiter,
                comments=None,
                quotechar='"',
                converters=converters or None,
                ndmin=2,
            )
        except ValueError:
            return None
        # NumPy splits at the no-break space in "1 234" too, which shows in the shape.
        if block.shape != (len(rows), length) or np.isnan(block).any():
            return None
        return block[:, margin:end], words

    def _read_cells(self, rows: range) -> tuple[Array, dict[int, list[str]]]:
        block = np.zeros((len(rows), self.layout.width))
        words: dict[int, list[str]] = {k: [] for k in self.text_columns}
        for row in rows:
            for k, cell in enumerate(self._cells(row)):
                if k in words:
                    words[k].append(cell)
                elif (value := number(cell, self.decimal)) is not None:
                    block[row - rows.start, k] = value
                else:
                    raise self._bad_cell(row, k, cell)
        return block, words

    def _cells(self, row: int) -> list[str]:
        cells = self.lines.cells(row, self.delimiter)
        margin, end = self.layout.margin, self.layout.margin + self.layout.width
        if len(cells) < end or any(cells[:margin]) or any(cells[end:]):
            raise self.lines.fault(
                row,
                f"{quoted(self.lines.texts[row])} has {sum(map(bool, cells))} values where the "
                f"other rows have {self.layout.width}; correct the row, or put # before it if it "
                "is a note",
            )
        return cells[margin:end]

    def _bad_cell(self, row: int, column: int, cell: str) -> ConfigError:
        place = f"column {self.layout.margin + column + 1}"
        if is_hole(cell):
            message = missing_value(self.layout.margin + column, cell)
            if not cell and (row, column) == (self.layout.start, 0):
                message += ", or for a header " + setting("header = true")
            elif not cell and self.delimiter == "\t":
                message += ", or if tabs only align the columns " + setting('delimiter = " "')
        elif is_number(cell):
            message = (
                f"{place} holds {quoted(cell)}, but the table's decimal mark is "
                f'"{self.decimal}"; write all numbers in one way'
            )
        else:
            message = (
                f"{place} holds {quoted(cell)}, which is not a number; write a plain number "
                "such as -1234.5, or remove the row or column"
            )
        return self.lines.fault(row, message)


def _collector(cells: list[str], swapped: bool) -> Callable[[str], float]:
    def collect(cell: str) -> float:
        cell = cell.strip().strip('"')
        cells.append(cell.translate(_SWAP_MARKS) if swapped else cell)
        return 0.0

    return collect


def _nothing(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


def _find_column(lines: Lines, delimiter: str, layout: Layout, column: str | int) -> int:
    if not isinstance(column, str):
        return _numbered_column(lines.path, layout.width, column, int(layout.marked_labels))
    commented = trimmed(split(lines.comment_above, delimiter))
    headers = layout.headers or ([commented] if len(commented) == layout.width else [])
    if not headers:
        raise ConfigError(
            f"{lines.path}: has no header that could name a column {column!r}; give "
            "label_column as an index from 0, or " + setting("header = true")
        )
    columns = range(int(layout.marked_labels), layout.width)
    for same in (str.strip, _folded):
        found = {k for names in headers for k in columns if same(names[k]) == same(column)}
        if len(found) == 1:
            return found.pop()
        if found:
            raise ConfigError(
                f"{lines.path}: {len(found)} columns are named {column!r}; give label_column "
                "as an index from 0"
            )
    names = [name for name in max(headers, key=lambda row: len(set(row))) if name]
    advice = "give one of these as label_column, or an index from 0"
    if not all(name.isascii() for name in names):
        advice += "; if the names are garbled, " + setting('encoding = "cp1251"', "its code page")
    raise ConfigError(f"{lines.path}: has no column {column!r}, only {listed(names)}; {advice}")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _numbered_column(path: Path, width: int, index: int, skipped: int) -> int:
    if not 0 <= index < width - skipped:
        raise ConfigError(
            f"{path}: has no column {index}; give a label_column from 0 to {width - skipped - 1}"
        )
    return index + skipped


def _holds_words(lines: Lines, delimiter: str, layout: Layout, column: int) -> bool:
    first = lines.cells(layout.start, delimiter)[layout.margin + column :][:1]
    return column in layout.worded or any(map(is_truth, first))


def _check_row_labels(lines: Lines, layout: Layout, labels: list[str]) -> None:
    """Dropping a column of categories, or keeping a row of sums, would change the problem."""
    last = labels[-1]
    if last.casefold().rstrip(":") in _SUMMARIES and not any(last in row for row in layout.headers):
        raise lines.fault(
            len(lines.texts) - 1,
            f"the row {quoted(last)} seems to sum up the others; remove it, or to keep it "
            + setting("row_labels = true"),
        )
    if layout.marked_labels:
        return
    seen: set[str] = set()
    for row, label in enumerate(labels, layout.start):
        if label in seen:
            raise lines.fault(
                row,
                f"the first column holds words, but {quoted(label)} repeats, as row labels do "
                "not; write the column as numbers, or to skip it " + setting("row_labels = true"),
            )
        seen.add(label)


def _two_classes(lines: Lines, start: int, cells: list[str]) -> Array:
    classes = list(dict.fromkeys(cells))
    for word in classes:
        # "none" beside "mild" is a class like any other.
        if is_hole(word) and word.lower() != "none":
            raise lines.fault(
                start + cells.index(word),
                f"the label {quoted(word)} is a missing value; fill it in, or remove the row",
            )
    if len(classes) != 2:
        raise lines.fault(
            start + cells.index(classes[:3][-1]),
            f"the label column must hold numbers or exactly two words, but it holds "
            f"{listed(map(repr, classes), 5)}; correct the labels, or choose another "
            "label_column, or if these name the rows " + setting("row_labels = true"),
        )
    larger = max(classes)
    return np.array([cell == larger for cell in cells], dtype=np.float64)
