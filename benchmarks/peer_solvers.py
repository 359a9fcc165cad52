"""The other solvers. Each reads a problem's folder, and times nothing but its solve."""

import pickle
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np


class Answer(NamedTuple):
    x: np.ndarray
    seconds: float
    iterations: int


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    with warnings.catch_warnings(action="ignore"):
        start = perf_counter()
        return work(), perf_counter() - start


def _planted(folder: str) -> Any:
    return pickle.loads(Path(folder, "planted.pickle").read_bytes())


def _conic(problem: Any, x: Any, solver: str, tolerance: float, **options: Any) -> Answer:
    """The solver's own set-up and iterations, without CVXPY's compilation."""
    import_module(solver.lower())
    keys = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    options |= dict.fromkeys(keys if solver == "CLARABEL" else ("eps_abs", "eps_rel"), tolerance)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    solution, seconds = _timed(lambda: chain.solve_via_data(problem, data, solver_opts=options))
    with warnings.catch_warnings(action="ignore"):
        problem.unpack_results(solution, chain, inverse)
    return Answer(x.value, seconds, problem.solver_stats.num_iters)


def conic_experiment(folder: str, **options: Any) -> Answer:
    """In y = x / sqrt(m), with all terms divided by m and each rank-one square completed, so that
    the numbers are of order 1. The constraints share one long cone, for |y|^2."""
    import cvxpy as cp

    target, nodes = _planted(folder)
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
    answer = _conic(cp.Problem(cp.Minimize(objective), constraints), y, **options)
    return answer._replace(x=answer.x * root)


def conic_metric(folder: str, **options: Any) -> Answer:
    import cvxpy as cp
    from scipy.sparse import load_npz

    target, rows = np.load(Path(folder, "target.npy")), load_npz(Path(folder, "rows.npz"))
    x = cp.Variable(target.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [rows @ x <= 0])
    return _conic(problem, x, **options)


def conic_correlation(folder: str, **options: Any) -> Answer:
    """The variables are the corrections above the diagonal."""
    import cvxpy as cp

    target = np.load(Path(folder, "target.npy"))
    change = cp.Variable(len(target) * (len(target) - 1) // 2)
    upper = cp.vec_to_upper_tri(change, strict=True)
    x = target + np.diag(1 - target.diagonal()) + upper + upper.T
    return _conic(cp.Problem(cp.Minimize(cp.sum_squares(change)), [x >> 0]), x, **options)


def statsmodels_correlation(folder: str, iterations: int) -> Answer:
    from statsmodels.stats.correlation_tools import corr_nearest

    target = np.load(Path(folder, "target.npy"))
    factor = (iterations + 0.5) / len(target)
    return Answer(*_timed(lambda: corr_nearest(target, n_fact=factor)), iterations)


def pyproximal_correlation(folder: str, tolerance: float) -> Answer:
    """PyProximal has neither projection, so they are written here."""
    from pyproximal.projection import GenericIntersectionProj

    target, calls = np.load(Path(folder, "target.npy")), []

    def psd(x: np.ndarray) -> np.ndarray:
        calls.append(None)
        values, vectors = np.linalg.eigh(x)
        negative = vectors[:, values < 0]
        return x - (negative * values[values < 0]) @ negative.T

    def unit_diagonal(x: np.ndarray) -> np.ndarray:
        x = x.copy()
        np.fill_diagonal(x, 1)
        return x

    project = GenericIntersectionProj([psd, unit_diagonal], niter=10_000, tol=tolerance)
    return Answer(*_timed(lambda: project(target)), len(calls))


def sklearn_logistic(folder: str, tolerance: float, dense: bool = False, **options: Any) -> Answer:
    from sklearn.datasets import load_svmlight_file
    from sklearn.linear_model import LogisticRegression

    rows, labels = load_svmlight_file(Path(folder, "a9a"), n_features=123)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    rows = rows.toarray() if dense else rows
    model = LogisticRegression(
        fit_intercept=False, tol=tolerance, max_iter=10_000, random_state=0, **options
    )
    _, seconds = _timed(lambda: model.fit(rows, labels))
    return Answer(model.coef_[0], seconds, int(model.n_iter_[0]))


def disropt_experiment(folder: str, penalty: float, distance: float) -> Answer:
    """One agent for each rank, on a star. DISROPT has no stopping test, so it is stopped, free of
    charge, as soon as it is within `distance` of the known answer."""
    import cvxpy  # noqa: F401  (DISROPT would import it inside its first step)
    from disropt.agents import Agent
    from disropt.algorithms import ADMM
    from disropt.functions import QuadraticForm, Variable
    from disropt.problems import Problem
    from mpi4py.MPI import COMM_WORLD as comm

    target, nodes = _planted(folder)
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
    agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours)
    agent.set_problem(Problem(QuadraticForm(x, square, linear), constraints))
    admm = ADMM(agent, {node: zero.copy() for node in (*neighbours, comm.rank)}, target[:, None])
    admm.initialize_algorithm()
    seconds, iterations, points = 0.0, 0, np.zeros((comm.size, size))
    while np.sum((points - 1) ** 2) / 2 > distance and iterations < 300:
        seconds += _timed(lambda: admm.iterate_run(rho=penalty))[1]
        iterations += 1
        comm.Allgather(np.ascontiguousarray(admm.x, float), points)
    return Answer(points, comm.allreduce(seconds, max), iterations)
