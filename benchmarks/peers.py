"""mpidyk beside the solvers that one would otherwise pick, at one accuracy.

Each solver's tolerance is tightened tenfold until its answer is close enough to an independent
reference; of a peer's variants the fastest counts. mpidyk is also shown with no setting at all.
Solve time leaves out imports, reading and CVXPY's compilation; process time has them all. Memory is
the sum of the ranks' peaks. Needs the extra `peers`, and MPIDYK_DATA for the last two problems.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import harness
import peer_solvers as solvers
import problems
from harness import Bench, Failure, Run
from problems import Problem

TOLERANCES = [{"tolerance": float(f"1e-{digits}")} for digits in range(1, 13)]
ITERATIONS = [{"iterations": round(8 * 1.2**step)} for step in range(20)]


@dataclass(frozen=True)
class Peer:
    name: str
    solve: Callable[..., solvers.Answer]
    variants: Sequence[dict[str, Any]] = ({},)
    settings: Sequence[dict[str, Any]] = tuple(TOLERANCES)
    """From loose to tight."""
    ranks: int = 1

    def attempt(self, bench: Bench, problem: Problem, **setting: Any) -> Run:
        run = bench.call(self.solve, self.ranks, folder=problem.config.parent, **setting)
        x, seconds, iterations = run.values[0]
        return replace(run, solve_seconds=seconds, cycles=iterations, error=problem.error(x))


@dataclass(frozen=True)
class Contest:
    problem: Callable[[Bench], Problem]
    peers: Sequence[Peer]
    ranks: int = 2


CLARABEL, SCS = {"solver": "CLARABEL"}, {"solver": "SCS"}
SCS_INDIRECT = {**SCS, "linear_solver": "cpu_indirect"}
OSQP = {"solver": "OSQP", "max_iter": 100_000}
LIBLINEAR = [{"solver": "liblinear", "dual": dual} for dual in (False, True)]
NEWTON = [{"solver": "newton-cholesky", "dense": dense} for dense in (False, True)]
PENALTIES = [{"penalty": penalty} for penalty in (0.5, 1, 2, 4)]
DISTANCE = 1e-8

CONTESTS = {
    "experiment4": Contest(
        lambda b: problems.experiment_for_peers(b, 4, b.size(100_000, 1000), "subgradient"),
        [
            Peer("Clarabel", solvers.conic_experiment, [CLARABEL]),
            Peer("SCS", solvers.conic_experiment, [SCS]),
        ],
    ),
    "metric": Contest(
        lambda b: problems.metric_repair(b, b.size(80, 15)),
        [
            Peer("SCS", solvers.conic_metric, [SCS, SCS_INDIRECT]),
            Peer("OSQP", solvers.conic_metric, [OSQP]),
            Peer("Clarabel", solvers.conic_metric, [CLARABEL]),
        ],
    ),
    "experiment3": Contest(
        lambda b: problems.by_distance(problems.experiment_for_peers(b, 3, 10, "prox"), DISTANCE),
        [Peer("DISROPT", solvers.disropt_experiment, PENALTIES, [{"distance": DISTANCE}], 5)],
        ranks=5,
    ),
    "correlation": Contest(
        lambda b: problems.correlation(b, b.size("usgs13.csv", "fing97.csv")),
        [
            Peer("SCS", solvers.conic_correlation, [SCS]),
            Peer("statsmodels", solvers.statsmodels_correlation, settings=ITERATIONS),
            Peer("PyProximal", solvers.pyproximal_correlation),
        ],
    ),
    "logistic": Contest(
        problems.logistic,
        [
            Peer("liblinear", solvers.sklearn_logistic, LIBLINEAR),
            Peer("newton-cholesky", solvers.sklearn_logistic, NEWTON),
        ],
    ),
}


def loosest(
    attempt: Callable[..., Run], settings: Sequence[dict[str, Any]], accuracy: float
) -> tuple[dict[str, Any], Run]:
    errors = []
    for setting in settings:
        run = attempt(**setting)
        if run.error <= accuracy:
            return setting, run
        errors.append(run.error)
    raise Failure(f"its error stays at {min(errors):.2g}")


def repeated(bench: Bench, attempt: Callable[[], Run], first: Run, accuracy: float) -> Run:
    """The run that found the setting counts as the first repeat."""
    done = [first]
    run = bench.medians(lambda: done.pop() if done else attempt())
    if not run.error <= accuracy:
        raise Failure(f"a repeat had the error {run.error:.2g}")
    return run


def best_of(bench: Bench, problem: Problem, peer: Peer) -> tuple[dict[str, Any], Run]:
    attempt, found, failures = partial(peer.attempt, bench, problem), [], []
    for variant in peer.variants:
        try:
            found.append(loosest(attempt, [variant | s for s in peer.settings], problem.accuracy))
        except Failure as failure:
            failures.append(str(failure))
    if not found:
        raise Failure("; ".join(failures))
    setting, run = min(found, key=lambda item: item[1].solve_seconds)
    return setting, repeated(bench, partial(attempt, **setting), run, problem.accuracy)


def compare(contest: Contest, bench: Bench) -> None:
    problem, only = contest.problem(bench), bench.options.only
    harness.table(
        f"{problem.title}; {problem.measure} {problem.accuracy:g}; mpidyk on {contest.ranks} ranks",
        *("Solver", "Setting", "Error", "Cycles", "Solve (s)", "Process (s)", "Memory (MB)"),
        *("Solve / mpidyk's", "Solve / default's", "Process / default's"),
    )
    default = problem.solved(bench, contest.ranks)
    attempt = partial(problem.attempt, bench, contest.ranks)
    setting, run = loosest(attempt, TOLERANCES, problem.accuracy)
    own = repeated(bench, partial(attempt, **setting), run, problem.accuracy)

    def show(name: str, setting: dict[str, Any], run: Run) -> None:
        harness.row(
            name,
            ", ".join(f"{key} {value}" for key, value in setting.items() if key != "solver"),
            *(run.error, run.cycles, run.solve_seconds, run.process_seconds, run.megabytes),
            run.solve_seconds / own.solve_seconds,
            run.solve_seconds / default.solve_seconds,
            run.process_seconds / default.process_seconds,
        )

    show("mpidyk", setting, own)
    show("mpidyk, default", {}, default)
    for peer in contest.peers:
        if not only or peer.name.lower() in only:
            try:
                show(peer.name, *best_of(bench, problem, peer))
            except Failure as failure:
                harness.row(peer.name, f"failed: {failure}", *[""] * 8)


def main() -> int:
    parser = harness.parser(__doc__, CONTESTS)
    names = sorted({peer.name.lower() for contest in CONTESTS.values() for peer in contest.peers})
    parser.add_argument(
        "--only",
        nargs="+",
        type=str.lower,
        choices=["mpidyk", *names],
        help="leave out the other peers; mpidyk always runs",
    )
    rows = {name: partial(compare, contest) for name, contest in CONTESTS.items()}
    return harness.run_rows(parser.parse_args(), rows)


if __name__ == "__main__":
    sys.exit(main())
