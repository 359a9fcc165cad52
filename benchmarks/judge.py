"""Starts the trials, each in a job of its own, and keeps what need not be measured again."""

import json
import sys
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

import trials
from harness import Bench, Failure
from trials import OURS, PATIENCE, Entry, Outcome

SMALL = 0.02


class Judge:
    def __init__(self, bench: Bench) -> None:
        self.bench, self.options = bench, bench.options
        self.folder = (self.options.keep or bench.folder).resolve()
        self.folder.mkdir(parents=True, exist_ok=True)

    def entries(self, names: Any) -> list[Entry]:
        """For those of the problems that were chosen."""
        scale = self.bench.size(self.options.scale, SMALL)
        chosen = self.options.problems or names
        return [Entry(name, self.options.seed, scale) for name in names if name in chosen]

    def with_optima(self, entries: list[Entry]) -> list[Entry]:
        entries = [e._replace(optimum=str(self._file(e, "npy"))) for e in entries]
        new = [entry for entry in entries if not Path(entry.optimum).exists()]
        if new and (lack := self.bench.call(trials.save_optima, entries=new).values[0]):
            raise lack
        return entries

    def run(
        self, entries: list[Entry], ranks: int, repeats: int | None = None, **settings: Any
    ) -> list[Outcome]:
        """All in one job, whose time and memory each outcome gets."""
        if not entries:
            return []
        job = self.bench.call(
            trials.run,
            ranks,
            entries=entries,
            ranks=ranks,
            repeats=self.options.repeats if repeats is None else repeats,
            settings={"time_limit": self.options.time_limit} | settings,
        )
        whole = {"process_seconds": job.process_seconds, "megabytes": job.megabytes}
        return [replace(outcome, **whole) for outcome in job.values[0]]

    def matched(self, entries: list[Entry], ranks: int, **settings: Any) -> list[Outcome]:
        """At the loosest tolerance that is accurate enough. A peer's tolerance is sought once;
        the search for mpidyk's starts where it last ended."""
        known = [self._file(entry, entry.solver, "digits") for entry in entries]
        entries = [
            entry._replace(digits=int(file.read_text()), seeks=entry.solver == OURS)
            if file.exists()
            else entry._replace(seeks=True)
            for entry, file in zip(entries, known, strict=True)
        ]
        outcomes = self.run(entries, ranks, 0 if self.options.prepare else None, **settings)
        for file, outcome in zip(known, outcomes, strict=True):
            if outcome.is_solved or outcome.status == "inaccurate":
                file.write_text(str(outcome.digits))
        return outcomes

    def from_cold(self, entry: Entry, ranks: int, warm: Outcome) -> Outcome:
        """With the time and memory of jobs that do nothing but make the problem and solve it."""
        entry, runs = entry._replace(digits=warm.digits, optimum=None), []
        if not warm.is_solved or self.options.prepare:
            return replace(warm, process_seconds=float("nan"), megabytes=float("nan"))
        while len(runs) < self.options.repeats and sum(r.process_seconds for r in runs) < PATIENCE:
            runs += self.run([entry], ranks, repeats=0)
        seconds = median(run.process_seconds for run in runs)
        return replace(warm, process_seconds=seconds, megabytes=median(r.megabytes for r in runs))

    def peers(self, entries: list[Entry], ranks: int, cold: bool) -> list[Outcome]:
        """Measured only if they have not been kept."""
        files = {entry: self._file(entry, entry.solver, "json") for entry in entries}
        kept = {e: Outcome(**json.loads(f.read_text())) for e, f in files.items() if f.exists()}
        new = [entry for entry in entries if entry not in kept]
        try:
            for entry, warm in zip(new, self.matched(new, ranks), strict=True):
                kept[entry] = self.from_cold(entry, ranks, warm) if cold else warm
                if warm.digits and not self.options.prepare:
                    files[entry].write_text(json.dumps(asdict(kept[entry])))
        except Failure as failure:
            print(f"{new[0].solver} failed: {failure}", file=sys.stderr)
        return [kept.get(entry, Outcome("failed")) for entry in entries]

    def _file(self, entry: Entry, *endings: str) -> Path:
        return self.folder / ".".join([f"{entry.name}-{entry.seed}-{entry.scale:g}", *endings])
