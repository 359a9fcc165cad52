"""A path of penalties, each solved from cold and from the result before.

[mpirun -n 2] python benchmarks/penalty_path.py [--rows N] [--columns N] [--steps N]
"""

import argparse
import time

import numpy as np

import mpidyk
from mpidyk.network.comm import world


def losses(rows, columns):
    """For each loss: its node, and the penalty above which the answer is 0."""
    random = np.random.default_rng(0)
    A = random.standard_normal((rows, columns))
    y = A[:, : columns // 10].sum(axis=1) + random.standard_normal(rows)
    yield {"kind": "least_squares", "A": A, "y": y}, np.abs(A.T @ y).max()
    yield {"kind": "logistic", "A": A, "y": np.sign(y)}, np.abs(A.T @ np.sign(y)).max() / 2
    yield {"kind": "hinge", "A": A, "y": np.sign(y)}, np.abs(A.T @ np.sign(y)).max()


def follow(loss, penalties, weight, warm):
    result, cycles, start = None, 0, time.perf_counter()
    for penalty in penalties:
        config = {
            "problem": {"shape": loss["A"].shape[1], "weight": weight},
            "node": [loss | {"split": "ranks"}, {"kind": "l1", "scale": penalty}],
            "solver": {"warm_start": result} if warm and result else {},
        }
        result = mpidyk.solve(config)
        assert result.status == "solved", result
        cycles += result.cycles
    return time.perf_counter() - start, cycles


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--columns", type=int, default=300)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--weight", type=float, default=1.0, help="the ridge; 0 for a lasso")
    args = parser.parse_args()
    say = print if world().rank == 0 else lambda _: None
    say("| Loss | Cold (s) | Warm (s) | Ratio | Cold cycles | Warm cycles |\n" + "|---" * 6 + "|")
    for loss, largest in losses(args.rows, args.columns):
        penalties = largest * np.geomspace(0.9, 0.01, args.steps)
        follow(loss, penalties[:1], args.weight, False)
        (cold, colds), (warm, warms) = (follow(loss, penalties, args.weight, w) for w in (0, 1))
        say(f"| {loss['kind']} | {cold:.2f} | {warm:.2f} | {warm / cold:.2f} | {colds} | {warms} |")


if __name__ == "__main__":
    main()
