"""LIBSVM files: a label and then index:value pairs on each line."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import MAX_VARIABLES, Array, Indices, Matrix
from mpidyk.errors import ConfigError
from mpidyk.files.cells import SPREADSHEET_ERROR
from mpidyk.files.faults import quoted
from mpidyk.files.options import TextOptions, setting
from mpidyk.files.text import read_text

TABLE_ADVICE = "if it is a table, give label_column: the name of a column, or its index from 0"

_BLOCK_CHARACTERS = 2**18
_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})#.*")
_QUERY = re.compile(r"[ \t]qid:\S+")
_TO_SPACES = bytes.maketrans(b":\n\t\f\v", b"     ")


class _Block(NamedTuple):
    labels: Array
    lines: Indices
    lengths: Indices
    indices: Indices
    values: Array


def read_libsvm(path: Path, options: TextOptions, features: int | None) -> tuple[Matrix, Array]:
    """The samples as the rows of a `csr_array`, and their labels."""
    from scipy.sparse import csr_array

    text = _without_notes(read_text(path, options.encoding))
    if not re.search(r"[ \t]\d+:", text):
        raise ConfigError(f"{path}: has none of a LIBSVM file's index:value pairs; {TABLE_ADVICE}")
    options.check(path, "a LIBSVM file", "encoding", "first_index")
    labels, lines, lengths, indices, values = _parse(path, text)
    starts = np.concatenate([[0], np.cumsum(lengths)])

    def fault(entry: int, message: str) -> ConfigError:
        row = np.searchsorted(starts, entry, side="right") - 1
        return ConfigError(f"{path}, line {lines[row]}: {message}")

    lowest, highest = int(indices.min()), int(indices.max())
    first = min(lowest, 1) if options.first_index is None else options.first_index
    if lowest < first:
        raise fault(int(indices.argmin()), "has index 0, but first_index is 1; correct one of them")
    width = highest - first + 1
    if features is not None and width > features:
        raise fault(
            int(indices.argmax()),
            f"index {highest}, counted from {first}, makes {width} features where {features} are "
            "expected; correct the index or the size of x",
        )
    matrix = csr_array((values, indices - first, starts), shape=(len(labels), features or width))
    matrix.sort_indices()
    if not matrix.has_canonical_format:
        repeated = np.flatnonzero(np.diff(matrix.indices) == 0) + 1
        entry = int(repeated[~np.isin(repeated, starts)][0])
        raise fault(entry, f"index {matrix.indices[entry] + first} occurs twice; keep one value")
    return matrix, labels


def _without_notes(text: str) -> str:
    if not text.isascii():
        text = text.replace("\u2212", "-").replace("\xa0", " ")
    if "#" in text:
        text = _COMMENT.sub("", text)
    return _QUERY.sub("", text) if "qid:" in text else text


def _parse(path: Path, text: str) -> _Block:
    blocks = []
    start, line = 0, 1
    while start < len(text):
        stop = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        part = text[start:stop]
        if not part.isspace():
            block = _parse_block(part, line)
            if block is None:
                raise _locate_fault(path, part, line)
            blocks.append(block)
        start, line = stop, line + part.count("\n")
    return _Block._make(np.concatenate(column) for column in zip(*blocks, strict=True))


def _parse_block(text: str, first_line: int) -> _Block | None:
    """Read all numbers at once, and tell their roles from the characters before them."""
    data = f"\n{text}\n".encode("ascii", "replace")
    spaced = data.translate(_TO_SPACES)
    try:
        numbers = np.loadtxt([spaced.decode()], comments=None, ndmin=1)
    except ValueError:
        return None
    characters = np.frombuffer(data, np.uint8)
    blank = np.frombuffer(spaced, np.uint8) == ord(" ")
    before = np.flatnonzero(blank[:-1] & ~blank[1:])
    colons = np.flatnonzero(characters == ord(":"))
    values = np.flatnonzero(characters[before] == ord(":"))
    if len(before) != len(numbers) or len(values) != len(colons) or blank[colons - 1].any():
        return None
    line_starts = np.searchsorted(before, np.flatnonzero(characters == ord("\n")))
    filled = np.flatnonzero(np.diff(line_starts))
    labels = line_starts[filled]
    roles = np.bincount(np.concatenate([labels, values - 1, values]), minlength=len(numbers))
    indices = numbers[values - 1]
    if (roles != 1).any() or not np.isfinite(numbers).all():
        return None
    if ((indices < 0) | (indices > MAX_VARIABLES) | (indices != np.floor(indices))).any():
        return None
    lengths = np.diff(line_starts)[filled] // 2
    return _Block(
        numbers[labels], filled + first_line, lengths, indices.astype(np.int64), numbers[values]
    )


def _locate_fault(path: Path, text: str, first_line: int) -> ConfigError:
    for line, content in enumerate(text.split("\n"), first_line):
        if cause := _line_fault(content.split()):
            advice = f", or {TABLE_ADVICE}" if line == 1 else ""
            return ConfigError(f"{path}, line {line}: {cause}; correct the line{advice}")
    return ConfigError(
        f"{path}: holds characters that are neither numbers nor plain spaces; remove them, or "
        + setting('encoding = "..."')
    )


def _line_fault(tokens: list[str]) -> str | None:
    if tokens and not math.isfinite(_value(tokens[0])):
        return f"it begins with {quoted(tokens[0])}, where a label, one finite number, belongs"
    for token in tokens[1:]:
        index, colon, value = token.partition(":")
        if not colon:
            return f"{quoted(token)} is not an index:value pair"
        if not (_value(index).is_integer() and 0 <= _value(index) <= MAX_VARIABLES):
            return f"the index in {quoted(token)} is not an integer from 0 to {MAX_VARIABLES}"
        if not math.isfinite(_value(value)):
            return f"the value in {quoted(token)} is not a finite number"
    return None


def _value(token: str) -> float:
    try:
        return float(token) if token.isascii() and "_" not in token else math.nan
    except ValueError:
        return math.nan
