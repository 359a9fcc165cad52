"""The arrays that a config names. Nothing is opened until a value or a shape is needed."""

import math
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np

from mpidyk.arrays import MAX_VARIABLES, Array, Indices, Matrix, dense, is_sparse
from mpidyk.config.keys import (
    Key,
    Place,
    Table,
    file_name,
    flag,
    integer,
    is_list,
    is_number,
    list_of,
    real,
    text,
)
from mpidyk.files.arrays import ArraySource, locate, open_array, wrap_array
from mpidyk.files.options import DETECT, TextOptions
from mpidyk.files.tables import TABLE_SUFFIXES
from mpidyk.files.text import suffix_of

Shape: TypeAlias = tuple[int, ...]

FILE_KEYS = {
    "file": Key(file_name, required=True),
    "header": Key(flag),
    "row_labels": Key(flag),
    "delimiter": Key(text),
    "decimal": Key(text),
    "encoding": Key(text),
    "first_index": Key(integer(0, 1)),
}
_WITHOUT_VECTORS = (*TABLE_SUFFIXES, ".mat", ".mtx")
"""Formats that can hold a vector only as one row or one column."""
_MOST_AXES = 32

_not_nan = real("a number", lambda number: not math.isnan(number))
_extent = integer(1, MAX_VARIABLES)


def shape(value: Any, place: Place) -> Shape:
    extents = list_of(_extent)(value, place) if is_list(value) else [_extent(value, place)]
    if math.prod(extents) > MAX_VARIABLES or len(extents) > _MOST_AXES:
        raise place.fault(
            f"is past the limit of {MAX_VARIABLES:,} variables and {_MOST_AXES} axes; reduce it"
        )
    return tuple(extents)


def names_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Mapping)


def file_and_options(value: Any, place: Place) -> tuple[str, TextOptions]:
    if not isinstance(value, Mapping):
        return file_name(value, place), DETECT
    given = Table(value, place, FILE_KEYS)
    return given["file"], TextOptions(**{key.name: given[key.name] for key in fields(TextOptions)})


class Input:
    """An array of finite numbers: one for all entries, a list, a file, or an object in memory."""

    def __init__(self, value: Any, place: Place) -> None:
        self.place, self.value = place, value
        self.number: float | None = None
        self.file: tuple[str, TextOptions] | None = None
        self._source: ArraySource | None = None
        if names_file(value):
            self.file = file_and_options(value, place)
        elif is_number(value):
            self.number = _not_nan(value, place)
            self.check(np.array(self.number))
        elif not is_list(value) and not is_sparse(value) and not hasattr(value, "__array__"):
            raise place.expected("a number, a list or a file name", value)

    def check(self, values: Array) -> None:
        if values.size and not math.isfinite(float(values.max()) * 0.5 - float(values.min()) * 0.5):
            raise self.place.fault("holds an infinite value, as only bounds may; make it finite")

    def check_given(self) -> None:
        """Look at a value that is in memory, before it is converted."""
        if _holds_truths(self.value):
            raise self.place.fault("holds true or false; give numbers")

    def source(self, hint: tuple[int | None, ...] | None = None) -> ArraySource:
        """`hint` is the expected shape, which settles how to read an ambiguous table."""
        if self._source is None:
            with self.place.blamed():
                if self.file:
                    name, options = self.file
                    self._source = open_array(name, self.place.base, options, shape=hint)
                else:
                    source = wrap_array(self.value, self.place.key)
                    if 0 in source.shape:
                        raise self.place.fault("is empty; fill it, or leave it out")
                    self.check_given()
                    self._source = source
        return self._source

    def release(self) -> None:
        """Free what was parsed; a later use reads the file again."""
        self._source = None

    def own_shape(self) -> Shape:
        """The shape that this array suggests; () for one number."""
        if self.number is not None:
            return ()
        found = self.source().shape
        if self.file and len(found) == 2 and 1 in found:
            path, _ = locate(self.file[0], self.place.base)
            if suffix_of(path) in _WITHOUT_VECTORS:
                return (math.prod(found),)
        return found

    def entries(self, shape: Shape, indices: Indices | None = None) -> Array | float:
        """At these flat indices of an array of this shape (None: all), or their one value."""
        if self.number is not None:
            return self.number
        source = self.source(shape if len(shape) <= 2 else None)
        if source.shape and _squeezed(source.shape) not in (_squeezed(shape), (math.prod(shape),)):
            raise self.misfit(f"the shape {shape}, or one number for all entries")
        with self.place.blamed():
            whole = indices is None or not source.shape
            values = dense(source.read()) if whole else source.take(indices)  # type: ignore[arg-type]
        self.check(values)
        return values.ravel() if values.ndim else float(values)

    def vector(self, shape: Shape, indices: Indices | None = None) -> Array:
        values = self.entries(shape, indices)
        size = math.prod(shape) if indices is None else indices.size
        return np.full(size, values) if isinstance(values, float) else values

    def row_count(self, width: int) -> int:
        """As a matrix of this width; a vector of that length is one row."""
        found = self.source((None, width)).shape
        if len(found) == 2 and found[1] == width:
            return found[0]
        if _squeezed(found) != _squeezed((width,)):
            raise self.misfit(f"a matrix with {width} columns")
        return 1

    def rows(self, width: int, span: range) -> Matrix:
        source = self.source((None, width))
        with self.place.blamed():
            if source.shape[1:] == (width,):
                part = source.rows(span.start, span.stop)
            else:
                part = dense(source.read()).reshape(1, width)
        self.check(part.data if is_sparse(part) else part)
        return part

    def misfit(self, wanted: str) -> ValueError:
        source = self.source()
        found = f"has the shape {source.shape}" if source.shape else "is one number"
        return self.place.fault(f"{source.label + ' ' if self.file else ''}{found}; give {wanted}")


class Bounds(Input):
    """May hold infinities."""

    def check(self, values: Array) -> None:
        pass


class Weights(Input):
    def check(self, values: Array) -> None:
        super().check(values)
        if values.size and values.min() <= 0:
            raise self.place.fault(f"holds {values.min():g}; make every weight positive")


class Factors(Input):
    """Weights that may be 0."""

    def check(self, values: Array) -> None:
        super().check(values)
        if values.size and values.min() < 0:
            raise self.place.fault(f"holds {values.min():g}; make every weight 0 or more")


class Mask(Input):
    """May hold true and false."""

    def check_given(self) -> None:
        pass


def _squeezed(shape: Shape) -> Shape:
    return tuple(extent for extent in shape if extent != 1)


def _holds_truths(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_
    return not set(map(type, value)) <= {int, float} and any(map(_holds_truths, value))
