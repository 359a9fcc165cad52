"""Labelled samples, from a LIBSVM file or from a table with a column of labels."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mpidyk.arrays import Array, Matrix, is_sparse
from mpidyk.errors import ConfigError
from mpidyk.files.arrays import ARRAY_SUFFIXES, locate, open_array
from mpidyk.files.faults import first_bytes, require_memory
from mpidyk.files.libsvm import TABLE_ADVICE, read_libsvm
from mpidyk.files.options import DETECT, TextOptions
from mpidyk.files.sources import ArraySource, dense_source
from mpidyk.files.tables import TABLE_SUFFIXES, read_table
from mpidyk.files.text import suffix_of


@dataclass(frozen=True)
class Samples:
    source: ArraySource
    label_index: int | None
    """The column of `source` that holds the labels and is no feature."""
    separate_labels: Array | None = None
    """The labels, where `source` has no such column."""
    worded: bool = False
    """Whether the labels were two words, now 0 and 1 in sorted order."""

    @property
    def count(self) -> int:
        return self.source.shape[0]

    @property
    def features(self) -> int:
        return self.source.shape[1] - (self.label_index is not None)

    @cached_property
    def labels(self) -> Array:
        """Those of all samples, which takes a pass over the whole of a .npy or .h5 file."""
        return self.label_rows(0, self.count)

    def label_rows(self, start: int, stop: int) -> Array:
        """The labels of these samples; no other row is read."""
        if self.separate_labels is not None:
            return self.separate_labels[start:stop].copy()
        assert self.label_index is not None
        rows = range(self.count)[start:stop]
        require_memory(40 * len(rows), self.source.label, "split its samples into several files")
        places = np.arange(rows.start, rows.stop) * self.source.shape[1] + self.label_index
        labels = self.source.take(places)
        if np.isinf(labels).any():
            raise _infinite(self.source.label, start + int(np.isinf(labels).argmax()))
        return labels

    def rows(self, start: int, stop: int) -> Matrix:
        """The features of these samples: a `csr_array` where the file is sparse."""
        part = self.source.rows(start, stop)
        if self.label_index is None:
            return part
        kept = np.delete(np.arange(part.shape[1]), self.label_index)
        part = part[:, kept] if is_sparse(part) else part.take(kept, axis=1)
        if np.isinf(part.data if is_sparse(part) else part).any():
            raise _infinite(self.source.label, start + (abs(part) == np.inf).nonzero()[0][0])
        return part


def open_samples(
    name: str,
    base: Path,
    options: TextOptions = DETECT,
    *,
    label_column: str | int | None = None,
    features: int | None = None,
) -> Samples:
    """Open a table if `label_column` is given, and otherwise a LIBSVM file.

    `features` is the width that the caller expects. A LIBSVM file is widened to it, since its
    last features may be zero throughout.
    """
    path, _ = locate(name, base)
    suffix = suffix_of(path)
    if label_column is None:
        if suffix in ARRAY_SUFFIXES and suffix not in TABLE_SUFFIXES:
            first_bytes(path, 1)
            raise ConfigError(f"{path}: is not a LIBSVM file; {TABLE_ADVICE}")
        rows, labels = read_libsvm(path, options, features)
        return Samples(rows, None, labels)
    if suffix in ARRAY_SUFFIXES and suffix not in TABLE_SUFFIXES:
        return _from_array(open_array(name, base, options), label_column, features)
    hint = None, None if features is None else features + 1
    table = read_table(path, options, hint, label_column)
    source = dense_source(table.values, str(path))
    return _from_array(source, table.label_index, features, table.worded)


def _from_array(
    source: ArraySource, column: str | int | None, features: int | None, worded: bool = False
) -> Samples:
    if len(source.shape) != 2 or source.shape[1] < 2:
        raise ConfigError(
            f"{source.label}: has the shape {source.shape}; give a table with a row for each "
            "sample, and columns for the label and the features"
        )
    width = source.shape[1]
    if not isinstance(column, int | np.integer) or not 0 <= column < width:
        raise ConfigError(
            f"{source.label}: has no column {column!r}; give label_column as an index from 0 "
            f"to {width - 1}"
        )
    if features is not None and width - 1 > features:
        raise ConfigError(
            f"{source.label}: has {width - 1} features beside the label where {features} are "
            "expected; remove the other columns, or correct the size of x"
        )
    return Samples(source, int(column), worded=worded)


def _infinite(label: str, row: int) -> ConfigError:
    return ConfigError(
        f"{label}: sample {row} (counted from 0) holds an infinite value; correct or remove it"
    )
