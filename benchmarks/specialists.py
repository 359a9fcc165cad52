"""The other solvers. Each function imports one and gives it a problem in the form that it takes.

What comes back solves that problem to a tolerance. It is timed, with the solver's own set-up.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

Solver = Callable[[float], np.ndarray]


def _digits(tolerance: float) -> int:
    """For solvers that take only a number of iterations."""
    return round(-np.log10(tolerance))


def piqp(
    P: Any, q: Any, A: Any, lower: Any, upper: Any, low: Any = None, high: Any = None
) -> Solver:
    """Minimise x'Px/2 + q.x with lower <= Ax <= upper and low <= x <= high."""
    from piqp import SparseSolver

    A, equal = sp.csr_matrix(A), lower == upper
    equalities = sp.csc_matrix(A[equal]), upper[equal]
    data = sp.csc_matrix(P), q, *equalities, A[~equal].tocsc(), lower[~equal], upper[~equal]

    def solve(tolerance: float) -> np.ndarray:
        solver = SparseSolver()
        for key in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, key, tolerance)
        solver.setup(*data, low, high)
        solver.solve()
        return np.array(solver.result.x)

    return solve


def clarabel(P: Any, q: Any, A: Any, b: Any, equalities: int) -> Solver:
    """Ax = b in the first rows, and Ax <= b in the rest."""
    import clarabel as library

    data = sp.csc_matrix(P), q, sp.csc_matrix(A), b
    cones = [library.ZeroConeT(equalities), library.NonnegativeConeT(b.size - equalities)]

    def solve(tolerance: float) -> np.ndarray:
        settings = library.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        return np.array(library.DefaultSolver(*data, cones, settings).solve().x)

    return solve


def compiled_by_cvxpy(problem: Any, x: Any, solver: str) -> Solver:
    """Clarabel or SCS, with CVXPY's compilation done beforehand."""
    keys = ("eps_abs", "eps_rel") if solver == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})

    def solve(tolerance: float) -> np.ndarray:
        found = chain.solve_via_data(problem, data, solver_opts=dict.fromkeys(keys, tolerance))
        problem.unpack_results(found, chain, inverse)
        return x.value

    return solve


def leading(count: int, solver: Solver) -> Solver:
    """Without the variables that the solver's form adds at the end."""
    return lambda tolerance: solver(tolerance)[:count]


def correlation_newton(G: np.ndarray) -> Solver:
    """Semismooth Newton on the diagonal's multipliers, after Qi and Sun (2006), as a baseline."""
    from scipy.sparse.linalg import LinearOperator, cg

    def jacobian(values: np.ndarray, vectors: np.ndarray) -> LinearOperator:
        up = values > 0
        few = up if up.sum() <= len(G) / 2 else ~up
        U, V, a, b = vectors[:, few], vectors[:, ~few], abs(values[few]), abs(values[~few])
        mixed, square = a[:, None] / (a[:, None] + b), (U @ U.T) ** 2

        def apply(h: np.ndarray) -> np.ndarray:
            part = square @ h + 2 * ((U @ (mixed * ((U.T * h) @ V))) * V).sum(1)
            return part if few is up else h - part

        return LinearOperator(G.shape, apply)

    def solve(tolerance: float) -> np.ndarray:
        y = 1 - np.diag(G)
        while True:
            values, vectors = np.linalg.eigh(G + np.diag(y))
            up = values > 0
            gradient = vectors[:, up] ** 2 @ values[up] - 1
            if (size := np.linalg.norm(gradient)) <= tolerance:
                return (vectors[:, up] * values[up]) @ vectors[:, up].T
            y = y - cg(jacobian(values, vectors), gradient, rtol=min(0.01, size))[0]

    return solve


def correlation_scs(G: np.ndarray, weight: np.ndarray) -> Solver:
    """The variables are the corrections above the diagonal."""
    import cvxpy as cp

    above = weight[np.triu_indices(len(G), 1)]
    change = cp.Variable(above.size)
    upper = cp.vec_to_upper_tri(change, strict=True)
    x = G + np.diag(1 - G.diagonal()) + upper + upper.T
    return compiled_by_cvxpy(cp.Problem(cp.Minimize(above @ change**2), [x >> 0]), x, "SCS")


def total_variation(image: np.ndarray, penalty: float, iterations: int | None = None) -> Solver:
    from prox_tv import tv1_2d

    def solve(tolerance: float) -> np.ndarray:
        count = iterations or int(12 * 1.5 ** _digits(tolerance))
        return tv1_2d(image, penalty, n_threads=os.cpu_count(), max_iters=count)

    return solve


def linear_model(name: str, A: Any, y: np.ndarray, **options: Any) -> Solver:
    """One of scikit-learn's."""
    from sklearn import linear_model, svm

    model = getattr(svm if name == "LinearSVC" else linear_model, name)
    options |= {"fit_intercept": False, "max_iter": 10**5, "random_state": 0}
    return lambda tolerance: model(tol=tolerance, **options).fit(A, y).coef_.ravel()


def smooth_transport(cost: np.ndarray, ridge: float) -> Solver:
    from ot.smooth import smooth_ot_dual

    ones = np.ones(len(cost))
    return lambda t: smooth_ot_dual(ones, ones, cost, ridge, stopThr=t**2, numItermax=10**4)
