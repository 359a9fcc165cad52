"""The rows and labels of a loss: from `data`, or from `A` and `y`."""

from typing import Any

import numpy as np

from mpidyk.arrays import Array, Matrix, is_sparse
from mpidyk.config.inputs import Input, file_and_options, names_file
from mpidyk.config.keys import Key, Place, Table, flag, integer, text
from mpidyk.config.parts import Part
from mpidyk.files.arrays import wrap_array
from mpidyk.files.faults import listed
from mpidyk.files.samples import Samples, open_samples


class Data:
    """A file of labelled samples, or such a table in memory."""

    positive_label: float | None = None

    def __init__(self, value: Any, place: Place) -> None:
        self.place, self.value = place, value
        self.file = file_and_options(value, place) if names_file(value) else None
        self._samples: Samples | None = None

    def samples(self, column: str | int | None, features: int | None) -> Samples:
        if self._samples is None:
            with self.place.blamed():
                if self.file:
                    name, options = self.file
                    self._samples = open_samples(
                        name, self.place.base, options, label_column=column, features=features
                    )
                else:
                    self._samples = self._in_memory(column)
        return self._samples

    def release(self) -> None:
        self._samples = None

    def _in_memory(self, column: str | int | None) -> Samples:
        source = wrap_array(self.value, self.place.key)
        if len(source.shape) != 2 or 0 in source.shape:
            raise self.place.expected("a file name, or a table of samples", self.value)
        width, names = source.shape[1], list(getattr(self.value, "columns", ()))
        index = names.index(column) if isinstance(column, str) and column in names else column
        if not isinstance(index, int) or index >= width:
            raise self.place.fault(f"needs `label_column`, an index from 0 to {width - 1}; set it")
        return Samples(source, index)


class _Labels(Input):
    positive_label: float | None = None


def _column(value: Any, place: Place) -> str | int:
    check = text if isinstance(value, str) else integer(0, alternative=", or a column's name")
    return check(value, place)


SAMPLE_KEYS = {
    "data": Key(Data),
    "label_column": Key(_column),
    "A": Key(Input),
    "y": Key(_Labels),
    "intercept": Key(flag, False),
}


def check_samples(table: Table) -> None:
    if table.one_of("data", "A") == "data":
        table.refuse("y", because="`data` holds the labels")
    elif "A" in table and "y" in table:
        table.refuse("label_column", because="applies only to `data`")
    else:
        raise table.place.fault("has no samples; give `data`, or both `A` and `y`")


def read_samples(part: Part, *, two_classes: bool) -> tuple[Matrix, Array]:
    """The node's rows, with the intercept's column, and their labels."""
    table = part.table
    features = part.size - part["intercept"]
    key = "data" if "data" in table else "y"
    labelled = table[key]
    with labelled.place.blamed():
        if key == "data":
            samples = _checked_samples(table, features, two_classes)
            span = part.span(key, samples.count)
            rows = part.note(key, samples.rows(span.start, span.stop))
            labels = samples.label_rows(span.start, span.stop)
            if samples.features < features:
                rows.resize((len(span), features))
        else:
            rows, span, total = part.rows("A", features)
            labels = part.by_row(key, span, total)
        if two_classes:
            if labelled.positive_label is None:
                every = samples.labels if key == "data" else labelled.vector((total,))
                labelled.positive_label = _positive_label(every, labelled.place)
            labels = np.where(labels == labelled.positive_label, 1.0, -1.0)
    return _with_intercept(rows, table), part.note("y", labels)


def _checked_samples(table: Table, features: int, two_classes: bool) -> Samples:
    samples = table["data"].samples(table["label_column"], features)
    # A LIBSVM file does not show features that are zero throughout.
    if samples.features > features or (
        samples.features < features and samples.label_index is not None
    ):
        raise table.fault(
            "data",
            f"{samples.source.label} has {samples.features} features where {features} are "
            "expected; correct the size of x, which counts the intercept too",
        )
    if samples.worded and not two_classes:
        raise table.fault("data", f"{samples.source.label} has words for labels; give numbers")
    return samples


def _positive_label(labels: Array, place: Place) -> float:
    """Judged on all rows, since one node's rows may be of a single class."""
    low, high = labels.min(), labels.max()
    if low == high:
        if abs(high) != 1:
            raise place.fault(f"every label is {high:g}, which could be either class; use -1 or 1")
        return 1.0
    if ((labels != low) & (labels != high)).any():
        found = listed((f"{label:g}" for label in np.unique(labels)), 5)
        raise place.fault(f"the labels are {found}; give two classes, or check `label_column`")
    return float(high)


def _with_intercept(rows: Matrix, table: Table) -> Matrix:
    if not table["intercept"]:
        return rows
    ones = np.ones((rows.shape[0], 1))
    if not is_sparse(rows):
        return np.hstack([rows, ones])
    from scipy import sparse

    return sparse.hstack([rows, sparse.csr_array(ones)], format="csr")
