"""The eigenpairs of one symmetric matrix, as its diagonal changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, largest

_SEARCH_FROM = 400
"""Below this order, all eigenpairs cost too little to search for a few."""
_WIDEST = 1 / 6
"""A search gives up when its basis has this share of the order. It has then cost about a tenth of
a whole decomposition."""
_SPARE = 8
"""So many pairs are followed beside the negative ones."""


class Spectrum(NamedTuple):
    """Ascending eigenvalues with their vectors: all, or estimates among which the negative ones
    are accurate."""

    values: Array
    vectors: Array
    rest: float = np.inf
    """The mean of the eigenvalues that are left out."""

    @property
    def is_whole(self) -> bool:
        return self.values.size == len(self.vectors)

    def negative(self) -> tuple[Array, Array]:
        split = int(np.searchsorted(self.values, 0.0))
        return self.values[:split], self.vectors[:, :split]

    def jacobian(self) -> tuple[Callable[[Array], Array], Array]:
        """How the diagonal of the positive part grows with the matrix's diagonal: the product, and
        that map's own diagonal. It is worked out from the eigenvectors of the rarer sign, in single
        precision, which is enough for a Newton step."""
        split, sizes = int(np.searchsorted(self.values, 0.0)), np.abs(self.values)
        flipped = self.is_whole and 2 * split > sizes.size
        rare = slice(split, None) if flipped else slice(split)
        exact = sizes[rare, None] / (sizes[rare, None] + sizes + 1e-300)
        exact[:, rare] = 0.5
        beyond = sizes[rare] / (sizes[rare] + self.rest)
        shares = (exact - beyond[:, None]).astype(np.float32)
        vectors = self.vectors.astype(np.float32)
        few: Any = vectors[:, rare]
        outside = few**2 @ beyond

        def finished(v: Array, left: Array, right: Array) -> Array:
            part = 2 * (np.einsum("ij,ij->i", left, right) + outside * v)
            return part if flipped else v - part

        def product(v: Array) -> Array:
            size = largest(v) or 1.0
            inner = (few.T * (v / size).astype(np.float32)) @ vectors
            inner *= shares
            return size * finished(v / size, vectors @ inner.T, few)

        return product, finished(np.ones(len(few)), vectors**2 @ shares.T, few**2)


class Spectra:
    """Where few eigenvalues are negative, they are sought in a subspace that grows by their
    residuals (Davidson's method) and is kept from one diagonal to the next."""

    def __init__(self, matrix: Array) -> None:
        """The matrix is taken over."""
        self.matrix, order = matrix, len(matrix)
        self.is_searching = order >= _SEARCH_FROM
        self.basis, self.images = np.empty((0, order)), np.empty((0, order))
        """A row for each vector, and for its product with the matrix."""

    def move(self, diagonal: Array) -> None:
        self.images += self.basis * (diagonal - self.matrix.diagonal())
        np.fill_diagonal(self.matrix, diagonal)

    def at(self, diagonal: Array, accuracy: float) -> Spectrum:
        """A search leaves residuals no longer than `accuracy`."""
        self.move(diagonal)
        if self.is_searching and (found := self._search(accuracy)):
            return found
        self.is_searching = False
        return Spectrum(*np.linalg.eigh(self.matrix))

    def _search(self, accuracy: float) -> Spectrum | None:
        order = len(self.matrix)
        if not self.basis.size:
            self._extend(np.random.default_rng(0).normal(size=(_SPARE, order)))
        while True:
            values, turn = np.linalg.eigh(self.basis @ self.images.T)
            split = int(np.searchsorted(values, 0.0))
            lowest = turn[:, : split + _SPARE].T
            residuals = lowest @ self.images - values[: len(lowest), None] * (lowest @ self.basis)
            errors = np.linalg.norm(residuals, axis=1)
            allowed = np.full(errors.size, max(accuracy, 64 * EPS * largest(values)))
            # The next pair must be seen to stay positive.
            allowed[split:] = np.maximum(allowed[split:], values[split : errors.size] / 4)
            if split < errors.size and (errors <= allowed)[: split + 1].all():
                rest = (self.matrix.trace() - values.sum()) / (order - values.size)
                return Spectrum(values, self.basis.T @ turn, max(rest, 0.0))
            if values.size > _WIDEST * order or split > _WIDEST * order / _SPARE:
                return None
            if not (errors > allowed).any():
                return None
            self._extend(residuals[errors > allowed])

    def _extend(self, new: Array) -> None:
        for _ in range(2):
            new = np.linalg.qr((new - new @ self.basis.T @ self.basis).T)[0].T
        self.basis = np.vstack([self.basis, new])
        self.images = np.vstack([self.images, new @ self.matrix])

    def positive_part(self, spectrum: Spectrum) -> Array | None:
        """For the present diagonal. After a search it is the matrix without its rows and columns
        along the negative vectors, or None unless Cholesky's method proves that semidefinite."""
        values, vectors = spectrum.negative()
        if spectrum.is_whole:
            if 2 * values.size > spectrum.values.size:
                root = spectrum.vectors[:, values.size :] * np.sqrt(spectrum.values[values.size :])
                return root @ root.T
            root = vectors * np.sqrt(-values)
            part = root @ root.T
            part += self.matrix
            return part
        from scipy.linalg.lapack import dpotrf

        part = (vectors * (largest(spectrum.values) - values)) @ vectors.T
        part += self.matrix
        if dpotrf(part.T, lower=True, clean=False, overwrite_a=True)[1]:
            self.is_searching = False
            return None
        half = vectors * (values / 2) - self.matrix @ vectors
        np.matmul(half, vectors.T, out=part)
        part = part + part.T
        part += self.matrix
        return part
