"""mpidyk beside the solvers that one would otherwise pick, and against its own limits.

mpidyk has 2 ranks (an unsplit QP one), and default settings but for the tolerance; a peer may use
every core. Each solver gets the loosest power of ten as its tolerance that brings x within 1e-5 of
the optimum in the relative 2-norm (denoising: 1e-4; QPs: 1e-6 in objective and violation).

Solve time is that of a call, with the solver's set-up, in a process that has made it before.
Process time is that of a new job that imports, makes the problem and solves it once, and memory is
the sum of its ranks' peaks. Both are medians; repeats stop once they have taken 5 s.

Needs the extra `peers`, and MPIDYK_DATA for the public data sets.
"""

import sys
from collections.abc import Callable
from math import isfinite
from pathlib import Path
from statistics import geometric_mean, median

import harness
import limits
import published
from harness import Bench, Failure, figure, on_one_core, row, table
from judge import SMALL, Judge
from races import RACES
from trials import MAKERS, Entry, Outcome

QP_SECONDS = 10.0
"""The time limit for a QP."""
SIZEABLE = 0.01
"""QPs that take PIQP fewer seconds are left out of the mean, since they only time overheads."""
HEADINGS = (
    *("Problem", "Best peer", "Times as fast", "Solve (s)", "Peer's (s)", "At 1e-8 (s)"),
    *("Process (s)", "Peer's (s)", "Memory (MB)", "Peer's (MB)"),
)
TITLE = "Beside other solvers"


def _time(outcome: Outcome) -> str:
    return figure(outcome.seconds) if outcome.is_solved else outcome.status


def _note(entry: Entry, outcome: Outcome) -> None:
    """What the tables leave out goes to stderr."""
    tolerance = f"1e-{outcome.digits}" if outcome.digits else "the default"
    details = f" at {tolerance}, error {outcome.error:.1e}, {figure(outcome.seconds)} s"
    details += f", {outcome.cycles} cycles" if outcome.cycles else ""
    details = details if isfinite(outcome.seconds) else ""
    print(f"  {entry.name}, {entry.solver}: {outcome.status}{details}", file=sys.stderr)


def _each(entries: list[Entry], measure: Callable[[Entry], None], columns: int) -> None:
    """One problem's failure does not stop the others."""
    failed = []
    for entry in entries:
        try:
            measure(entry)
        except (FileNotFoundError, ModuleNotFoundError) as lack:
            row(entry.name, f"skipped: {lack}", *[""] * (columns - 2))
        except Failure as failure:
            failed.append(entry.name)
            row(entry.name, f"failed: {failure}", *[""] * (columns - 2))
    if failed:
        raise Failure(", ".join(failed))


def _race(judge: Judge, entry: Entry) -> None:
    race, peers = entry.race(), {}
    [entry] = judge.with_optima([entry])
    for name in race.makers:
        theirs = entry._replace(solver=name)
        [peers[name]] = judge.peers([theirs], race.peer_ranks, cold=True)
        _note(theirs, peers[name])
    if judge.options.prepare:
        return
    ours = judge.from_cold(entry, 2, *judge.matched([entry], 2))
    _note(entry, ours)
    [default] = [ours] if ours.status == "time_limit" else judge.run([entry], 2)
    _note(entry, default)
    name, peer = min(peers.items(), key=lambda item: (not item[1].is_solved, item[1].seconds))
    row(
        *(race.title, name),
        peer.seconds / ours.seconds if ours.is_solved and peer.is_solved else "",
        *map(_time, (ours, peer, default)),
        *(ours.process_seconds, peer.process_seconds, ours.megabytes, peer.megabytes),
    )


def races(bench: Bench) -> None:
    judge = Judge(bench)
    table(TITLE, *HEADINGS)
    _each(judge.entries(MAKERS), lambda entry: _race(judge, entry), len(HEADINGS))


def _mean_row(judge: Judge, runs: list[tuple[Entry, Outcome, Outcome]]) -> None:
    """An unsolved QP counts as the time limit."""
    entries, peers, defaults = zip(*runs, strict=True)
    ours = judge.matched(list(entries), 1, time_limit=QP_SECONDS)
    for entry, outcome in zip(entries, ours, strict=True):
        _note(entry, outcome)
    own, theirs, default = (
        geometric_mean(o.seconds if o.is_solved else QP_SECONDS for o in outcomes)
        for outcomes in (ours, peers, defaults)
    )
    title = f"{len(runs)} QPs ({sum(o.is_solved for o in ours)} solved), geometric mean"
    if "races" not in judge.options.rows:
        table(TITLE, *HEADINGS)
    row(title, "PIQP", theirs / own, own, theirs, default, *[""] * 4)


def qps(bench: Bench) -> None:
    judge = Judge(bench)
    try:
        names = sorted(file.stem for file in published.data_path("qp").glob("*.mat"))
        entries = judge.with_optima(judge.entries(names)[:: bench.size(1, 10)])
    except (FileNotFoundError, ModuleNotFoundError) as lack:
        print(f"\nThe QPs are skipped: {lack}.")
        return
    peers = judge.peers([entry._replace(solver="PIQP") for entry in entries], 1, cold=False)
    if judge.options.prepare or not entries:
        return
    unsplit = [entry._replace(split=1) for entry in entries]
    ones = judge.run(unsplit, 1, time_limit=QP_SECONDS)
    twos = judge.run(entries, 2, time_limit=QP_SECONDS)
    runs = zip(unsplit, peers, ones, strict=True)
    if sizeable := [run for run in runs if run[1].is_solved and run[1].seconds > SIZEABLE]:
        _mean_row(judge, sizeable)
    table(
        "Quadratic programs at the default tolerance: unsplit in one process, split on 2 ranks",
        *("Problem", "PIQP (s)", "`split = 1`", "Error", "Cycles", "Solve (s)"),
        *("`split = 2`", "Error", "Cycles", "Solve (s)"),
    )
    for entry, peer, *both in zip(entries, peers, ones, twos, strict=True):
        cells = [(o.status, f"{o.error:.0e}", o.cycles, o.seconds) for o in both]
        row(entry.name, _time(peer), *cells[0], *cells[1])
    solved = (sum(o.is_solved for o in outcomes) for outcomes in (ones, twos))
    ratio = median(two.seconds / one.seconds for one, two in zip(ones, twos, strict=True))
    print(f"\nOf {len(entries)}, {next(solved)} are solved unsplit and {next(solved)} split.")
    print(f"In the median, a split QP takes {figure(ratio)} times as long.")


def ranks(bench: Bench) -> None:
    judge, ratios = Judge(bench), []
    headings = "Problem", "Unsplit, one core (s)", "Split, one core (s)", "2 ranks (s)"
    headings += "2 ranks / unsplit", "Speed-up over one core"
    table("2 ranks beside one core, at the default tolerance", *headings)

    def measure(entry: Entry) -> None:
        title = entry.race().title
        with on_one_core():
            whole, one = judge.run([entry._replace(split=1), entry], 1)
        [two] = judge.run([entry], 2)
        ratios.append(two.seconds / whole.seconds)
        row(title, *map(_time, (whole, one, two)), ratios[-1], one.seconds / two.seconds)

    _each(judge.entries(RACES | published.SCALABLE), measure, len(headings))
    if ratios:
        print(f"\nIn the median, 2 ranks take {figure(median(ratios))} times the unsplit time.")


def growth(bench: Bench) -> None:
    judge = Judge(bench)
    headings = "Problem", "Cycle (ms)", "At ten times", "Growth"
    headings += "Memory (MB)", "At ten times", "Growth"
    table("At ten times the size, over the first 10 cycles", *headings)

    def measure(entry: Entry) -> None:
        title, warm_up = entry.race().title, entry._replace(scale=SMALL)
        one, ten = (
            judge.run([warm_up, entry._replace(scale=scale)], 2, repeats=0, max_cycles=10)[1]
            for scale in (entry.scale, 10 * entry.scale)
        )
        cycles = 1e3 * one.cycle_seconds, 1e3 * ten.cycle_seconds
        memory = one.megabytes, ten.megabytes
        row(title, *cycles, cycles[1] / cycles[0], *memory, memory[1] / memory[0])

    _each(judge.entries(RACES | published.SCALABLE), measure, len(headings))


PARTS = {
    "races": races,
    "qps": qps,
    "ranks": ranks,
    "growth": growth,
    "projections": limits.projections,
    "path": limits.penalty_path,
    "edge": limits.edge_step,
    "sweep": limits.row_sweep,
    "cycle": limits.small_problem,
}


def main() -> int:
    parser = harness.parser(__doc__, PARTS, timeout=900)
    add = parser.add_argument
    add("--problems", nargs="+", metavar="NAME", help=f"QPs, or some of {', '.join(MAKERS)}")
    add("--seed", type=int, default=0, help="of the generated problems")
    add("--scale", type=float, default=1.0, help="a factor on their size")
    add("--time-limit", type=float, default=60, help="seconds for a race (%(default)s)")
    add("--keep", type=Path, metavar="DIR", help="reuse optima and the peers' figures kept here")
    add("--prepare", action="store_true", help="only find the optima and the peers' tolerances")
    options = parser.parse_args()
    for name in options.problems or ():
        try:
            name in MAKERS or published.data_path(f"qp/{name}.mat")
        except FileNotFoundError:
            parser.error(f"{name} is no race, and no QP in MPIDYK_DATA")
    if options.prepare:
        if not options.keep:
            parser.error("--prepare needs --keep")
        options.rows = [part for part in options.rows if part in ("races", "qps")]
    return harness.run_rows(options, PARTS)


if __name__ == "__main__":
    sys.exit(main())
