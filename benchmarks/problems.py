"""The benchmarks' problems: their files, and how far an answer is from the right one."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import references
from harness import Bench, Failure, Run, data_file
from scipy import io, sparse

from mpidyk.arrays import Array
from mpidyk.config import planted
from mpidyk.examples.data import noisy_distances, triangle_rows

_STAR = '[graph]\nkind = "star"\n'


@dataclass(frozen=True)
class Problem:
    title: str
    config: Path
    """The data files are beside it."""
    error: Callable[[Array], float]
    measure: str = "relative error"
    accuracy: float = 1e-5

    def attempt(self, bench: Bench, ranks: int, **options: Any) -> Run:
        """One run of mpidyk, with its error."""
        run = bench.solve(self.config, ranks, **options)
        error = self.error(run.result.x)
        if self.measure == "distance":
            # The result holds the mean of the nodes' points, which is closer than they are.
            error = max(error, run.result.trace["distance"][-1])
        return replace(run, error=error)

    def require_solved(self, run: Run) -> Run:
        if not (run.result.status == "solved" and run.error <= self.accuracy):
            raise Failure(
                f"{self.title}: {run.result.status} after {run.cycles} cycles and "
                f"{run.solve_seconds:.3g} s, with {self.measure} {run.error:.2g}"
            )
        return run

    def solved(self, bench: Bench, ranks: int, **options: Any) -> Run:
        """Medians of runs that must each end solved, and within the accuracy."""
        return bench.medians(lambda: self.require_solved(self.attempt(bench, ranks, **options)))


def write_config(bench: Bench, name: str, text: str) -> Path:
    config = bench.folder / name / "config.toml"
    config.parent.mkdir(exist_ok=True)
    config.write_text(text)
    return config


def experiment(
    bench: Bench, number: int, size: int, treatment: str, nodes: int = 5, network: str = _STAR
) -> Problem:
    """Built so that the answer is the vector of ones."""
    text = f'[planted]\nexperiment = {number}\ndimension = {size}\ntreatment = "{treatment}"\n'
    text += f"nodes = {nodes}\n{network}"
    return Problem(
        f"Experiment {number}, m = {size:,}",
        write_config(bench, f"experiment{number}_{size}", text),
        lambda x: references.relative(x, np.ones(size)),
    )


def experiment_for_peers(bench: Bench, number: int, size: int, treatment: str) -> Problem:
    """With its coefficients in a file."""
    problem, forms = experiment(bench, number, size, treatment), planted.experiment_forms(number)
    nodes = [
        (form.startswith("LS"), [tuple(p) for p in planted.planted_pieces(form, 0, node, size)])
        for node, form in enumerate(forms)
    ]
    target = planted.planted_target(0, len(forms), size)
    problem.config.with_name("planted.pickle").write_bytes(pickle.dumps((target, nodes)))
    return problem


def by_distance(problem: Problem, accuracy: float) -> Problem:
    """An experiment judged by the paper's sum over its five nodes of |x_i - 1|^2 / 2."""

    def distance(x: Array) -> float:
        return float(np.sum((x - np.ones((5, 1))) ** 2) / 2)

    return replace(problem, error=distance, measure="distance", accuracy=accuracy)


def metric_repair(bench: Bench, points: int) -> Problem:
    text = '[problem]\ntarget = "target.npy"\n'
    text += '[[node]]\nkind = "polyhedron"\nA = "rows.npz"\nupper = 0.0\nsplit = 2\n'
    config = write_config(bench, f"metric{points}", text)
    target, rows = noisy_distances(points), triangle_rows(points)
    np.save(config.with_name("target.npy"), target)
    sparse.save_npz(config.with_name("rows.npz"), rows, compressed=False)
    known: list[Array] = []

    def error(x: Array) -> float:
        if not known:
            known.append(references.nearest_in_cone(target, rows, guess=x))
        return float(np.abs(x - known[0]).max())

    title = f"Metric repair, {points} points, {rows.shape[0]:,} rows"
    return Problem(title, config, error, "largest error")


def correlation(bench: Bench, file: str) -> Problem:
    path = data_file(f"correlation/{file}")
    target = io.loadmat(path)["A"] if path.suffix == ".mat" else np.loadtxt(path, delimiter=",")
    text = '[problem]\ntarget = "target.npy"\n'
    text += '[[node]]\nkind = "psd"\n[[node]]\nkind = "unit_diagonal"\n'
    config, title = write_config(bench, path.stem, text), f"Nearest correlation, {path.stem}"
    np.save(config.with_name("target.npy"), target)
    if len(target) > 1000:
        return Problem(
            title, config, lambda x: references.correlation_residual(target, x), "KKT residual"
        )
    correction = references.nearest_correlation(target) - target
    return Problem(
        title,
        config,
        lambda x: references.relative(x - target, correction),
        "relative error of the correction",
    )


def logistic(bench: Bench, copies: int = 1, split: int = 5) -> Problem:
    from sklearn.datasets import load_svmlight_file

    text = f'[problem]\nshape = 123\n[[node]]\nkind = "logistic"\ndata = "a9a"\nsplit = {split}\n'
    config = write_config(bench, f"logistic{copies}_{split}", text + _STAR)
    lines = data_file("learning/a9a").read_text().splitlines()[: bench.size(None, 2000)]
    # In order, the copies would give all nodes the same samples, and nothing to agree on.
    more = np.random.default_rng(0).permutation(lines * (copies - 1)).tolist()
    config.with_name("a9a").write_text("\n".join(lines + more) + "\n")
    rows, labels = load_svmlight_file(config.with_name("a9a"), n_features=123)
    answer = references.logistic_weights(rows[: len(lines)], labels[: len(lines)], copies)
    title = f"Logistic regression, a9a, {labels.size:,} rows, {split} nodes"
    return Problem(title, config, lambda x: references.relative(x, answer))
