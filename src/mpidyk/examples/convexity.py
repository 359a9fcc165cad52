"""The inequalities that make fitted values convex: one for each pair of points."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

POINTS = np.loadtxt(Path(__file__).with_name("points.csv"), delimiter=",", ndmin=2)


def violated(x: NDArray[np.float64]) -> tuple[csr_array, NDArray[np.float64]]:
    """Row i of x is the value at point i and then the slope there. No tangent may pass above
    another point's value. Returns the worst breach by each tangent, and at each point."""
    values, slopes = x[:, 0], x[:, 1:]
    above = slopes @ POINTS.T
    above += (values - (slopes * POINTS).sum(axis=1))[:, None]
    above -= values
    np.fill_diagonal(above, 0.0)
    every = np.arange(len(x))
    worst = np.r_[np.c_[every, above.argmax(axis=1)], np.c_[above.argmax(axis=0), every]]
    i, j = np.unique(worst[above[worst[:, 0], worst[:, 1]] > 0], axis=0).T

    # value[i] + slope[i] . (point[j] - point[i]) - value[j] <= 0
    width = x.shape[1]
    columns = np.c_[i[:, None] * width + np.arange(width), j * width]
    entries = np.c_[np.ones(i.size), POINTS[j] - POINTS[i], -np.ones(i.size)]
    starts = np.arange(i.size + 1) * (width + 1)
    return csr_array((entries.ravel(), columns.ravel(), starts), (i.size, x.size)), np.zeros(i.size)
