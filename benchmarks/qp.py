"""Twelve of Maros and Mészáros's quadratic programs against their published optima.

A run passes if it ends `solved`, its objective is within 1e-6 of the optimum, relatively, and no
row is violated by more than 1e-6 of the size of its terms. Both are computed here from x and the
file. One node runs in one process, five on 2 ranks. Needs MPIDYK_DATA.
"""

import json
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import harness
import numpy as np
from harness import Bench, Failure, Run
from problems import write_config
from scipy.io import loadmat

from mpidyk.arrays import Array

OPTIMA = {
    "HS21": -99.96,
    "HS35": 0.11111111,
    "HS118": 664.82045,
    "QPCBLEND": -7.8425409e-3,
    "QPCBOEI2": 8.1719623e6,
    "KSIP": 0.57579794,
    "DUAL1": 3.5012966e-2,
    "DUALC1": 6155.2508,
    "AUG3DCQP": 993.36215,
    "CONT-050": -4.5638509,
    "MOSARQP1": -952.87544,
    "YAO": 197.70426,
}
ACCURACY = 1e-6
RANKS = {1: 1, 5: 2}
"""For each split."""


def objective_and_violation(file: Path, x: Array) -> tuple[float, float]:
    stored = loadmat(file)
    hessian, rows = (stored[key].astype(float) for key in "PA")
    linear, constant, lower, upper = (stored[key].astype(float).ravel() for key in "qrlu")
    values = rows @ x
    excess = np.maximum(lower - values, values - upper) / (1 + abs(rows) @ abs(x))
    return float(x @ (hessian @ x) / 2 + linear @ x + constant[0]), float(excess.max(initial=0))


def measure(name: str, passes: Counter[int], bench: Bench) -> None:
    file, wrong = harness.data_file(f"qp/{name}.mat"), []

    def attempt(split: int) -> Run:
        text = f"[problem]\nfile = {json.dumps(str(file), ensure_ascii=False)}\nsplit = {split}\n"
        config = write_config(bench, name, text)
        run = bench.solve(config, RANKS[split], time_limit=bench.size(60, 2))
        objective, _ = objective_and_violation(file, run.result.x)
        return replace(run, error=abs(objective / OPTIMA[name] - 1))

    for split in bench.options.splits:
        try:
            run = bench.medians(partial(attempt, split))
        except Failure as failure:
            harness.row(name, split, str(failure), *[""] * 4, "no")
            continue
        status, (_, violation) = run.result.status, objective_and_violation(file, run.result.x)
        passed = status == "solved" and run.error <= ACCURACY and violation <= ACCURACY
        passes[split] += passed
        figures = run.cycles, run.solve_seconds, run.error, violation
        harness.row(name, split, status, *figures, "yes" if passed else "no")
        if status == "infeasible" or (status == "solved" and not passed):
            wrong.append(split)
    if wrong:
        raise Failure(f"the status is untrue with split in {wrong}")


def main() -> int:
    parser = harness.parser(__doc__, OPTIMA, repeats=1, timeout=120)
    parser.add_argument("--splits", nargs="+", type=int, choices=RANKS, default=list(RANKS))
    options, passes = parser.parse_args(), Counter[int]()
    harness.table(
        "Quadratic programs",
        *("Problem", "Split", "Status", "Cycles", "Solve (s)", "Relative error", "Violation"),
        "Passes",
    )
    code = harness.run_rows(options, {name: partial(measure, name, passes) for name in OPTIMA})
    print()
    for split in options.splits:
        print(f"With split = {split}, {passes[split]} of {len(options.rows)} pass.")
    return code


if __name__ == "__main__":
    sys.exit(main())
