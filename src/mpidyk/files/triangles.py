"""Correlation matrices as Excel's analysis tool writes them: the lower triangle only."""

from dataclasses import replace

from mpidyk.files.cells import number
from mpidyk.files.lines import BLANKS, Lines, trimmed

# In a smaller matrix the empty triangle is a single cell, which may as well be a hole.
_SMALLEST = 3


def mirrored_correlations(lines: Lines, delimiter: str) -> Lines:
    """Fill the upper triangle, if the rows are named as the columns and each ends in its 1."""
    end = len(lines.texts)
    size = len(trimmed(lines.cells(end - 1, delimiter))) - 1
    start = end - size
    if delimiter == BLANKS or size < _SMALLEST or start < 1:
        return lines
    names = trimmed(lines.cells(start - 1, delimiter))[1:]
    if len(names) != size:
        return lines
    triangle = []
    for k, name in enumerate(names):
        row = trimmed(lines.cells(start + k, delimiter))
        if len(row) != k + 2 or row[0] != name or 1 not in (number(row[-1], mark) for mark in ".,"):
            return lines
        triangle.append(row)
    full = [row + [below[k] for below in triangle[k:]] for k, row in enumerate(triangle, 1)]
    texts = [delimiter.join(map(_in_quotes, row)) for row in full]
    return replace(lines, texts=lines.texts[:start] + texts)


def _in_quotes(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
