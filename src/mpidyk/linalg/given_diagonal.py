"""The nearest semidefinite matrix with a given diagonal, by Newton's method (Qi and Sun, 2006).

It is the positive part of the target with another diagonal, and those n numbers are the unknowns.
A step needs only eigenpairs, and no whole matrix is formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, largest, norm
from mpidyk.linalg.krylov import conjugate_gradients
from mpidyk.linalg.spectra import Spectra, Spectrum

_DECOMPOSITIONS = 8
"""In one call, after the first. Few problems need more."""
_MOST_PRODUCTS = 50
_DAMPING = 1e-6
"""It covers the rounding of the Jacobian, which is in single precision."""
_CAUTION = 0.3
"""The most damping, as a share of the Jacobian's diagonal. It is for targets far from the cone,
where that is small and some entries hardly respond; it fades as the diagonal or the fit grows."""


class _Trial(NamedTuple):
    diagonal: Array
    spectrum: Spectrum
    excess: Array
    """Of the positive part's diagonal over the wanted one: the gradient of `cost`."""
    cost: float
    """Minus the dual bound, but for a constant."""
    noise: float


def fit_diagonal(
    spectra: Spectra,
    diagonal: Array,
    wanted: Array,
    allowed: Callable[[Array], Array],
    is_late: Callable[[], bool],
) -> Spectrum:
    """From this diagonal, towards one whose positive part has the wanted one. The spectra are left
    there. `allowed` gives each entry's error from the size of the negative part in it."""
    size = float(wanted.min())
    now, length = _trial(spectra, diagonal, wanted, float(allowed(wanted).min())), 1.0
    for _ in range(_DECOMPOSITIONS):
        goal = allowed(now.excess + wanted - now.diagonal) + EPS * largest(now.spectrum.values)
        error, overshoot = largest(now.excess), largest(now.excess / goal)
        if not overshoot > 1 or is_late():
            break
        if length == 1:
            direction = _direction(now, size, min(0.01, max(error / size, 0.1 / overshoot)))
        new = _trial(spectra, now.diagonal + length * direction, wanted, float(goal.min()))
        if new.cost > now.cost + 0.1 * length * direction.dot(now.excess) + now.noise:
            length *= 0.3
            continue
        is_rounding = now.cost - new.cost < now.noise and not largest(new.excess) < error / 2
        now, length = new, 1.0
        if is_rounding:
            break
    spectra.move(now.diagonal)
    return now.spectrum


def _trial(spectra: Spectra, diagonal: Array, wanted: Array, accuracy: float) -> _Trial:
    spectrum = spectra.at(diagonal, accuracy)
    if spectrum.is_whole:
        # Adding a multiple of the identity keeps the vectors, so the trace is put right for free.
        sums = np.cumsum(spectrum.values[::-1]) - wanted.sum()
        shift = float((sums / np.arange(1, sums.size + 1)).max())
        spectrum, diagonal = spectrum._replace(values=spectrum.values - shift), diagonal - shift
    values, vectors = spectrum.negative()
    excess = diagonal - wanted - np.einsum("ij,ij,j->i", vectors, vectors, values)
    terms = norm(diagonal - wanted) ** 2, norm(values) ** 2
    noise = 64 * EPS * (sum(terms) + largest(spectrum.values) * float(-values.sum()))
    return _Trial(diagonal, spectrum, excess, (terms[0] - terms[1]) / 2, noise)


def _direction(now: _Trial, size: float, tolerance: float) -> Array:
    product, diagonal = now.spectrum.jacobian()
    diagonal = np.maximum(diagonal, 0.0)
    typical = float(diagonal.mean())
    share = _CAUTION * min(largest(now.excess) / size, 1.0) * (1 - typical) ** 8
    damping = max(share, _DAMPING) * typical
    return conjugate_gradients(
        lambda v: product(v) + damping * v,
        lambda v: v / (diagonal + damping),
        -now.excess,
        max(tolerance, _DAMPING),
        _MOST_PRODUCTS,
    )[0]
