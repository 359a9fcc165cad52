"""Generated problems of realistic size, each with the solvers that its users would otherwise pick.

`RACES[name](seed, scale)` makes one, with about `scale` times the usual amount of data. No peer is
imported until it is asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import specialists
from specialists import Solver

Table = dict[str, Any]
EXACT = 1e-12
"""The tolerance at which a peer gives the optimum."""


def relative_error(x: np.ndarray, optimum: np.ndarray) -> float:
    """Without BLAS, whose threads would go on spinning into the next timed run."""
    return float(np.sqrt(np.sum((x.ravel() - optimum.ravel()) ** 2) / np.sum(optimum**2)))


@dataclass(frozen=True)
class Race:
    title: str
    config: Table
    makers: dict[str, Callable[[], Solver]]
    """For each peer, what imports it and gives it the problem."""
    exact: Callable[[], np.ndarray] | None = None
    """Finds the optimum, where the first peer does not."""
    accuracy: float = 1e-5
    error: Callable[[np.ndarray, np.ndarray], float] = relative_error
    whole_nodes: list[Table] | None = None
    """The nodes, where the problem is divided by other means than `split`."""
    peer_ranks: int = 1

    @cached_property
    def peers(self) -> dict[str, Solver]:
        return {name: make() for name, make in self.makers.items()}

    @cached_property
    def optimum(self) -> np.ndarray:
        return self.exact() if self.exact else next(iter(self.makers.values()))()(EXACT)

    @property
    def unsplit(self) -> Table:
        """The config, with each function in one node."""
        if "node" not in self.config:
            return self.config
        nodes = [{k: v for k, v in node.items() if k != "split"} for node in self.config["node"]]
        return self.config | {"node": self.whole_nodes or nodes}


def projection(target: np.ndarray, *nodes: Table, **problem: Any) -> Table:
    return {"problem": {"target": target, **problem}, "node": list(nodes)}


def nearest_correlation(G: np.ndarray, **problem: Any) -> Table:
    return projection(G, {"kind": "psd"}, {"kind": "unit_diagonal"}, **problem)


def _symmetric(square: np.ndarray) -> np.ndarray:
    return np.triu(square, 1) + np.triu(square, 1).T + np.eye(len(square))


def _side(usual: int, scale: float) -> int:
    return max(round(usual * scale**0.5), 4)


def correlation(seed: int = 0, scale: float = 1.0) -> Race:
    n = _side(500, scale)
    G = _symmetric(np.random.default_rng(seed).uniform(-1, 1, (n, n)))
    newton = partial(specialists.correlation_newton, G)
    title = f"Nearest correlation, {n:,} x {n:,}"
    return Race(title, nearest_correlation(G), {"Newton": newton}, lambda: newton()(1e-10))


def weighted_correlation(seed: int = 0, scale: float = 1.0) -> Race:
    """Each pair is estimated from 10 to 1,000 observations, and trusted accordingly."""
    rng, n = np.random.default_rng(seed), _side(200, scale)
    loadings = rng.normal(size=(n, 10))
    loadings *= 0.9 / np.linalg.norm(loadings, axis=1, keepdims=True)
    counts = _symmetric(10 ** rng.uniform(1, 3, (n, n)))
    G = _symmetric(np.clip(loadings @ loadings.T + rng.normal(size=(n, n)) / counts**0.5, -1, 1))
    weight = counts / counts.mean()
    np.fill_diagonal(weight, 1.0)
    scs = partial(specialists.correlation_scs, G, weight)
    title = f"Weighted correlation, {n:,} x {n:,}"
    return Race(title, nearest_correlation(G, weight=weight), {"SCS": scs}, lambda: scs()(1e-10))


def denoise(seed: int = 0, scale: float = 1.0) -> Race:
    from skimage.data import camera

    n, node = _side(512, scale), {"kind": "total_variation", "scale": 0.1}
    pixels = np.arange(n) * 512 // n
    clean = camera()[np.ix_(pixels, pixels)] / 255
    noisy = clean + 0.1 * np.random.default_rng(seed).normal(size=(n, n))
    strips = [
        node | {"halo": halo, "variables": {"start": a * n, "stop": b * n, "shape": [b - a, n]}}
        for a, b, halo in ((0, n // 2 + 1, 1), (n // 2, n, 0))
    ]
    peer = partial(specialists.total_variation, noisy, 0.1)
    return Race(
        f"Denoising, {n:,} x {n:,}",
        projection(noisy, *strips),
        {"prox_tv": peer},
        lambda: peer(iterations=1500)(EXACT),
        accuracy=1e-4,
        whole_nodes=[node],
    )


def _text_like(seed: int, scale: float) -> tuple[sp.csr_matrix, np.ndarray, str]:
    """Sparse unit rows with Zipf-like use of the columns, their responses, and the size."""
    rng, rows, columns = np.random.default_rng(seed), round(20_000 * scale), round(40_000 * scale)
    used = (columns * rng.random(rows * 70) ** 3).astype("i4")
    places = np.repeat(np.arange(rows, dtype="i4"), 70), used
    A = sp.csr_matrix((rng.random(used.size), places), (rows, columns))
    A.data /= np.repeat(np.add.reduceat(A.data**2, A.indptr[:-1]) ** 0.5, np.diff(A.indptr))
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.05) * 10
    return A, A @ truth + 0.3 * rng.normal(size=rows), f"{rows:,} x {columns:,}"


def wide_logistic(seed: int = 0, scale: float = 1.0) -> Race:
    A, y, size = _text_like(seed, scale)
    fit = partial(specialists.linear_model, "LogisticRegression", A, np.sign(y), C=10)
    node = {"kind": "logistic", "A": A, "y": np.sign(y), "scale": 10.0, "split": 2}
    peers = {solver: partial(fit, solver=solver) for solver in ("newton-cg", "liblinear")}
    return Race(f"Logistic regression, {size}", {"node": [node]}, peers)


def wide_svm(seed: int = 0, scale: float = 1.0) -> Race:
    A, y, size = _text_like(seed, scale)
    fit = partial(specialists.linear_model, "LinearSVC", A, np.sign(y), loss="hinge")
    node = {"kind": "hinge", "A": A, "y": np.sign(y), "split": 2}
    return Race(f"SVM, {size}", {"node": [node]}, {"liblinear": fit}, lambda: fit()(1e-10))


def elastic_net(seed: int = 0, scale: float = 1.0) -> Race:
    A, y, size = _text_like(seed, scale)
    l1, ridge = 0.01 * np.abs(y @ A).max(), 0.1

    def fit() -> Solver:
        penalty = {"alpha": (l1 + ridge) / y.size, "l1_ratio": l1 / (l1 + ridge)}
        return specialists.linear_model("ElasticNet", A.tocsc(), y, **penalty)

    nodes = [{"kind": "least_squares", "A": A, "y": y, "split": 2}, {"kind": "l1", "scale": l1}]
    config = {"problem": {"weight": ridge}, "node": nodes}
    return Race(f"Elastic net, {size}", config, {"scikit-learn": fit}, lambda: fit()(1e-14))


def transport(seed: int = 0, scale: float = 1.0) -> Race:
    """Quadratically regularised transport between two clouds of points."""
    rng, n, ridge = np.random.default_rng(seed), _side(400, scale), 0.1
    cost, ones = ((rng.random((n, 1, 2)) - rng.random((n, 2))) ** 2).sum(axis=2), np.ones((1, n))
    sums = sp.vstack([sp.kron(sp.eye(n), ones), sp.kron(ones, sp.eye(n))]).tocsr()
    target, totals = -cost.ravel() / ridge, np.ones(2 * n)
    marginals = {"kind": "polyhedron", "A": sums, "lower": 1.0, "upper": 1.0}
    peers = {
        "PIQP": lambda: specialists.piqp(
            sp.eye(n * n), -target, sums, totals, totals, np.zeros(n * n)
        ),
        "POT": partial(specialists.smooth_transport, cost, ridge),
    }
    config = projection(target, marginals, {"kind": "box", "lower": 0.0})
    return Race(f"Transport, {n:,} x {n:,}", config, peers)


def _in_cone(target: np.ndarray, weight: np.ndarray, A: Any) -> dict[str, Callable[[], Solver]]:
    """Peers for the weighted projection on Ax <= 0."""
    zeros = np.zeros(A.shape[0])
    data = sp.diags(weight), -weight * target, A
    return {
        "PIQP": partial(specialists.piqp, *data, zeros - np.inf, zeros),
        "Clarabel": partial(specialists.clarabel, *data, zeros, 0),
    }


def convex_regression(seed: int = 0, scale: float = 1.0) -> Race:
    """A value and a slope at each of some points in the plane."""
    rng, n = np.random.default_rng(seed), _side(200, scale)
    points, (i, j) = rng.uniform(-1, 1, (n, 2)), np.nonzero(1 - np.eye(n))
    entries = np.c_[np.ones(i.size), -np.ones(i.size), points[j] - points[i]]
    columns = np.c_[i, j, n + 2 * i, n + 2 * i + 1]
    A = sp.csr_matrix((entries.ravel(), columns.ravel(), np.arange(0, 4 * i.size + 1, 4)))
    A.sort_indices()
    target = np.r_[(points**2).sum(1) + 0.2 * rng.normal(size=n), np.zeros(2 * n)]
    weight = np.r_[np.ones(n), np.full(2 * n, 1e-3)]
    node = {"kind": "polyhedron", "A": A, "upper": 0.0, "split": 2}
    config = projection(target, node, weight=weight)
    return Race(f"Convex regression, {i.size:,} rows", config, _in_cone(target, weight, A))


def isotonic_table(seed: int = 0, scale: float = 1.0) -> Race:
    """Noisy means that should rise along both axes, weighted by their counts."""
    rng, n = np.random.default_rng(seed), _side(200, scale)
    axis, weight = np.linspace(0, 1, n), 1.0 + rng.poisson(4, n * n)
    target = np.outer(axis**0.5, 1 + axis**2).ravel() + 0.3 * rng.normal(size=n * n) / weight**0.5
    fall = sp.eye(n - 1, n) - sp.eye(n - 1, n, k=1)
    A = sp.vstack([sp.kron(sp.eye(n), fall, "csr"), sp.kron(fall, sp.eye(n), "csr")])
    node = {"kind": "polyhedron", "A": A, "upper": 0.0, "split": 2}
    config = projection(target, node, weight=weight)
    return Race(f"Isotonic table, {n:,} x {n:,}", config, _in_cone(target, weight, A))


def portfolio(seed: int = 0, scale: float = 1.0) -> Race:
    """Long only and fully invested, with a cap on each holding, under a model of 50 factors."""
    rng, n, k = np.random.default_rng(seed), max(round(5000 * scale), 100), 50
    F = np.c_[rng.normal(0.16, 0.05, n), 0.03 * rng.normal(size=(n, k - 1))]
    specific, cap = rng.uniform(0.15, 0.5, n) ** 2, 50 / n
    gain = rng.normal(0.05, 0.02, n) / 10
    nodes = {"kind": "quadratic", "factor": F}, {"kind": "simplex"}, {"kind": "box", "upper": cap}

    def piqp() -> Solver:
        """The exposures F'x are further variables, which keeps the problem sparse."""
        A, b = sp.bmat([[F.T, -sp.eye(k)], [np.ones((1, n)), None]]), np.r_[np.zeros(k), 1]
        cost = sp.diags(np.r_[specific, np.ones(k)]), np.r_[-gain, np.zeros(k)]
        bounds = np.repeat([0, -np.inf], [n, k]), np.repeat([cap, np.inf], [n, k])
        return specialists.leading(n, specialists.piqp(*cost, A, b, b, *bounds))

    config = projection(gain / specific, *nodes, weight=specific)
    return Race(f"Factor portfolio, {n:,} assets", config, {"PIQP": piqp})


def scenarios(seed: int = 0, scale: float = 1.0) -> Race:
    """Storage under uncertainty: 20 capacities are shared by scenarios of up to 100 periods."""
    rng, sites, count = np.random.default_rng(seed), 20, max(round(32 * scale), 2)
    periods = max(round(3200 * scale / count), 4)
    size, eye = sites * periods, sp.eye(sites * periods)
    carry = eye - 0.99 * sp.eye(size, k=-sites)
    capacity = -sp.kron(np.ones((periods, 1)), sp.eye(sites))
    shared = sp.vstack(
        [sp.csr_matrix((size, sites)), capacity, sp.csr_matrix((size + periods, sites))]
    )
    supply = sp.kron(sp.eye(periods), np.ones((1, sites)))
    own = sp.bmat([[carry, -eye], [eye, None], [eye, None], [None, supply]])
    A = sp.hstack([sp.vstack([shared] * count), sp.block_diag([own] * count)]).tocsr()
    demands = rng.random((count, size)) * np.repeat(1 - np.cos(np.arange(periods) / 4), sites)
    lower, upper = (
        np.concatenate([np.r_[-d, np.repeat(bounds, [size, size, periods])] for d in demands])
        for bounds in ([-np.inf, 0, -np.inf], [0, np.inf, 0.8 * sites])
    )
    weight = np.r_[np.ones(sites), np.tile(np.repeat([1e-3, 1], size), count) / count]
    node = {"kind": "polyhedron", "A": A, "lower": lower, "upper": upper, "split": count}
    target = np.zeros(weight.size)
    return Race(
        f"{count} scenarios, {weight.size:,} variables",
        projection(target, node, weight=weight),
        {"PIQP": lambda: specialists.piqp(sp.diags(weight), target, A, lower, upper)},
    )


def reconciliation(seed: int = 0, scale: float = 1.0) -> Race:
    """Nonnegative forecasts for items, that add up by shop and by product."""
    rng, shops, products = np.random.default_rng(seed), _side(100, scale), _side(300, scale)
    by_shop = sp.kron(sp.eye(shops), np.ones((1, products)))
    by_product = sp.kron(np.ones((1, shops)), sp.eye(products))
    S = sp.vstack([np.ones((1, shops * products)), by_shop, by_product]).tocsr()
    items = rng.lognormal(0, 2, shops * products)
    truth = np.r_[S @ items, items]
    target = truth + rng.normal(size=truth.size) * (1 + truth) ** 0.5
    weight, A = 1 / (1 + truth), sp.hstack([-sp.eye(S.shape[0]), S]).tocsr()

    def clarabel() -> Solver:
        """PIQP calls this problem unbounded."""
        rows = sp.vstack([A, -sp.eye(truth.size)])
        zeros = np.zeros(rows.shape[0])
        return specialists.clarabel(sp.diags(weight), -weight * target, rows, zeros, A.shape[0])

    sums = {"kind": "polyhedron", "A": A, "lower": 0.0, "upper": 0.0}
    config = projection(target, sums, {"kind": "box", "lower": 0.0}, weight=weight)
    return Race(f"Reconciling {items.size:,} forecasts", config, {"Clarabel": clarabel})


RACES: dict[str, Callable[..., Race]] = {
    make.__name__: make
    for make in (
        *(correlation, denoise, wide_logistic, wide_svm, elastic_net, transport),
        *(convex_regression, scenarios, reconciliation),
        *(portfolio, isotonic_table, weighted_correlation),
    )
}
