"""Reading a large text file of samples: time and peak memory of a rank, beside other readers.

mpidyk's figures end when a logistic loss's nodes are built, one on each rank. Times leave out
imports, and the file is in the system's cache. Memory is the whole process's.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

_FEATURES = {"libsvm": 100_000, "csv": 50}
_ENTRIES_IN_A_ROW = 50
_DISTINCT_ROWS = 5000
"""They repeat, since formatting a gigabyte takes longer than all the readers together."""


def write(path: Path, form: str, megabytes: float, digits: int) -> int:
    """Returns the number of rows."""
    rng, lines = np.random.default_rng(0), []
    for _ in range(_DISTINCT_ROWS):
        label = str(rng.choice((-1, 1)))
        values = [f"{value:.{digits}g}" for value in rng.normal(size=_ENTRIES_IN_A_ROW)]
        if form == "libsvm":
            indices = np.sort(rng.choice(_FEATURES[form], _ENTRIES_IN_A_ROW, replace=False)) + 1
            values = [f"{index}:{value}" for index, value in zip(indices, values, strict=True)]
        lines.append((" " if form == "libsvm" else ",").join([label, *values]) + "\n")
    block = "".join(lines).encode()
    repeats = max(1, round(megabytes * 1e6 / len(block)))
    with path.open("wb") as file:
        file.writelines([block] * repeats)
    return repeats * _DISTINCT_ROWS


def _timed(read: Callable[[str], Any], path: str, sample: str) -> float:
    """A small file goes first, for the imports."""
    read(sample)
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def with_mpidyk(form: str, path: str, sample: str) -> float:
    from mpidyk.config import read_together
    from mpidyk.network.comm import world

    comm = world()

    def read(name: str) -> Any:
        node = {"kind": "logistic", "data": name, "split": comm.size}
        config = {"node": [node | ({"label_column": 0} if form == "csv" else {})]}
        return read_together(config, comm).problem.nodes[comm.rank].load()

    return _timed(read, path, sample)


def with_peer(form: str, path: str, sample: str) -> float:
    if form == "libsvm":
        from sklearn.datasets import load_svmlight_file

        return _timed(load_svmlight_file, path, sample)
    import pandas as pd

    return _timed(lambda name: pd.read_csv(name, header=None).to_numpy(), path, sample)


def measure(form: str, bench: Any) -> None:
    from harness import row, table

    path, sample = bench.folder / f"large.{form}", bench.folder / f"sample.{form}"
    rows = write(path, form, bench.size(bench.options.megabytes, 30), bench.options.digits)
    write(sample, form, 10, bench.options.digits)
    held = rows * _ENTRIES_IN_A_ROW * (12 if form == "libsvm" else 8) / 1e6
    title = f"{form}: {path.stat().st_size / 1e6:,.0f} MB, {rows:,} rows that take {held:,.0f} MB"
    table(title, "Reader", "Ranks", "Seconds", "Peak MB of a rank")
    peer = "scikit-learn" if form == "libsvm" else "pandas"
    readers = ("mpidyk", with_mpidyk, 1), ("mpidyk", with_mpidyk, 2), (peer, with_peer, 1)
    for name, reader, ranks in readers:
        runs = [
            bench.call(reader, ranks, form=form, path=path, sample=sample)
            for _ in range(bench.options.repeats)
        ]
        seconds = float(np.median([max(run.values) for run in runs]))
        row(name, ranks, seconds, max(max(run.rank_megabytes) for run in runs))
    path.unlink()


def main() -> int:
    # Not at the top, since the measured processes import this file too.
    from harness import parser, run_rows

    rows = {form: partial(measure, form) for form in _FEATURES}
    arguments = parser(__doc__, rows, repeats=1, timeout=600)
    arguments.add_argument("--megabytes", type=float, default=1000, help="default: %(default)s")
    arguments.add_argument("--digits", type=int, default=6, help="of a value (%(default)s)")
    return run_rows(arguments.parse_args(), rows)


if __name__ == "__main__":
    sys.exit(main())
