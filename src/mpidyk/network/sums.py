"""Sums without rounding, which therefore do not depend on the order of their terms."""

from math import frexp, fsum, inf, isfinite, ldexp, nan

import numpy as np

from mpidyk.arrays import Array, largest

_HUGE = 2.0**990
"""From here on (1e298) a term counts as infinite, so that no partial sum can overflow."""
_SHORT = 200
"""Up to so many terms, `fsum` on a list is faster than passes over an array."""


def tamed(terms: Array) -> Array:
    if largest(terms) < _HUGE:
        return terms
    return np.where(np.abs(terms) >= _HUGE, np.copysign(inf, terms), terms)


def totals(terms: Array) -> Array:
    """Each row's exact sum, rounded once."""
    return np.array([_total(row) for row in _shortened(terms)])


def condensed(terms: Array) -> Array:
    """As few columns as will have the same exact sums of rows: one for each 53 bits."""
    rows = [_expansion(row) for row in _shortened(terms)]
    width = max(map(len, rows), default=0)
    return np.array([row + [0.0] * (width - len(row)) for row in rows]).reshape(len(rows), width)


def _total(terms: list[float]) -> float:
    try:
        return fsum(terms) + 0.0  # never -0.0
    except ValueError:  # inf - inf
        return nan


def _expansion(terms: list[float]) -> list[float]:
    parts = []
    while part := _total(terms):
        parts.append(part)
        if not isfinite(part):
            break
        terms.append(-part)
    return parts


def _shortened(terms: Array) -> list[list[float]]:
    return terms.tolist() if terms.shape[1] <= _SHORT else [_slices(row) for row in terms]


def _slices(terms: Array) -> list[float]:
    """Rump, Ogita and Oishi's extraction: adding and subtracting a large power of two cuts the
    leading bits off all terms at one place, and those add up without rounding."""
    rest, sums, headroom = terms.copy(), [], (terms.size + 2).bit_length()
    while top := largest(rest):
        if not isfinite(top):
            return np.unique(rest[~np.isfinite(rest)]).tolist()
        power = ldexp(1.0, frexp(top)[1] + headroom)
        leading = rest + power
        leading -= power
        rest -= leading
        sums.append(float(leading.sum()))
    return sums
