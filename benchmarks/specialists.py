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


def correlation_statsmodels(G: np.ndarray) -> Solver:
    from statsmodels.stats.correlation_tools import corr_nearest

    return lambda tolerance: corr_nearest(G, n_fact=(_digits(tolerance) + 0.5) / len(G))


def correlation_pyproximal(G: np.ndarray) -> Solver:
    """PyProximal has neither projection, so they are written here."""
    from pyproximal.projection import GenericIntersectionProj

    def psd(x: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(x)
        negative = vectors[:, values < 0]
        return x - (negative * values[values < 0]) @ negative.T

    def unit_diagonal(x: np.ndarray) -> np.ndarray:
        x = x.copy()
        np.fill_diagonal(x, 1)
        return x

    return lambda t: GenericIntersectionProj([psd, unit_diagonal], niter=10_000, tol=t)(G)


def cone_scs(target: np.ndarray, A: Any) -> Solver:
    """The projection on Ax <= 0."""
    import cvxpy as cp

    x = cp.Variable(target.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [A @ x <= 0])
    return compiled_by_cvxpy(problem, x, "SCS")


def experiment_clarabel(target: np.ndarray, nodes: list[Any]) -> Solver:
    """In y = x / sqrt(m), with all terms divided by m and each rank-one square completed, so that
    the numbers are of order 1. The constraints share one long cone, for |y|^2."""
    import cvxpy as cp

    size, root = target.size, target.size**0.5
    y, square = cp.Variable(size), cp.Variable()
    constraints, curvature = [cp.sum_squares(y) <= square], len(nodes)
    objective = -len(nodes) * (target / root) @ y
    for is_set, pieces in nodes:
        affine, product = [], None
        for factor, diagonal, b, c in pieces:
            # The pieces of a function share their Hessian; those of a set do not.
            if is_set or product is None:
                centre, product = -(b @ factor) / (factor @ factor), cp.Variable()
                constraints.append(product == factor @ y - centre / root)
            affine.append(((b + centre * factor) / root) @ y + (c - centre**2 / 2) / size)
            if is_set:
                constraints.append((cp.square(product) + diagonal * square) / 2 + affine[-1] <= 0)
        if not is_set:
            objective += cp.square(product) / 2 + cp.max(cp.hstack(affine))
            curvature += diagonal
    objective += curvature / 2 * cp.sum_squares(y)
    return compiled_by_cvxpy(cp.Problem(cp.Minimize(objective), constraints), root * y, "CLARABEL")


def experiment_disropt(target: np.ndarray, nodes: list[Any], penalty: float) -> Solver:
    """ADMM with one agent for each rank, on a star. DISROPT has no stopping test, so it is stopped
    as soon as the agents' mean is within the tolerance of the known answer."""
    from disropt.agents import Agent
    from disropt.algorithms import ADMM
    from disropt.functions import QuadraticForm, Variable
    from disropt.problems import Problem
    from mpi4py.MPI import COMM_WORLD as comm

    (is_set, pieces), size = nodes[comm.rank], target.size
    x, eye, zero = Variable(size), np.eye(size), np.zeros((size, 1))
    forms = [((np.outer(f, f) + d * eye) / 2, b[:, None], np.array([[c]])) for f, d, b, c in pieces]
    square, linear = eye / 2, -target[:, None]
    if is_set:
        constraints = [QuadraticForm(x, *form) <= 0 for form in forms]
    else:
        [(own_square, own_linear, _)], constraints = forms, []
        square, linear = square + own_square, linear + own_linear
    neighbours = [0] if comm.rank else list(range(1, comm.size))

    def solve(tolerance: float) -> np.ndarray:
        agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours)
        agent.set_problem(Problem(QuadraticForm(x, square, linear), constraints))
        duals = {node: zero.copy() for node in (*neighbours, comm.rank)}
        admm = ADMM(agent, duals, target[:, None])
        admm.initialize_algorithm()
        for _ in range(300):
            admm.iterate_run(rho=penalty)
            mean = np.mean(comm.allgather(np.ravel(admm.x)), axis=0)
            if np.linalg.norm(mean - 1) <= tolerance * size**0.5:
                break
        return mean

    return solve
