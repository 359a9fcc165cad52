"""`mpidyk export`: a result's x or multipliers, as a table."""

import argparse
import sys
from pathlib import Path

from mpidyk import console
from mpidyk.cli import outputs
from mpidyk.errors import ConfigError
from mpidyk.export.sheets import Sheet, multiplier_sheet, x_sheet
from mpidyk.export.writers import WRITERS, write_text
from mpidyk.result import WITHOUT_OPTIMUM, Result
from mpidyk.storage.reading import read_result

_CHOICES = f"{', '.join(WRITERS)}, or - for CSV on stdout"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="a result file, such as run.h5")
    add("file", metavar="FILE", help=f"ends in {_CHOICES}")
    add("--multipliers", action="store_true", help="write the multipliers in place of x")


def run(args: argparse.Namespace) -> int:
    path = Path(args.file)
    if args.file != "-":
        if path.suffix.lower() not in WRITERS:
            raise ConfigError(f"cannot export to {args.file}: the name must end in {_CHOICES}")
        outputs.refuse_results(path, args.file)
    result = read_result(args.result, with_x=True)
    sheet = _sheet(result, args.result, args.multipliers)
    if args.file == "-":
        _print(sheet)
    else:
        outputs.refuse_inputs(path, args.file, {args.result: result.config})
        with outputs.replacing(path) as file:
            WRITERS[path.suffix.lower()](sheet, file)
        console.say(f"Wrote {'the multipliers' if args.multipliers else 'x'} to {args.file}.")
    if result.status != "solved":
        proof = result.status in WITHOUT_OPTIMUM
        what = "those of its proof" if proof else "the best so far, and no solution"
        console.complain("warning", f"{args.result} is {result.status}: these numbers are {what}")
    return 0


def _sheet(result: Result, path: Path, multipliers: bool) -> Sheet:
    if multipliers:
        if not result.multipliers:
            raise ConfigError(
                f"{path} has no multipliers. They come from polyhedra, boxes, halfspaces and level "
                "sets; a result of an earlier version needs solving again"
            )
        return multiplier_sheet(result)
    if result.status in WITHOUT_OPTIMUM:
        raise ConfigError(f"{path} is {result.status}, so it has no answer; `analyze` says more")
    return x_sheet(result)


def _print(sheet: Sheet) -> None:
    try:
        write_text(sheet, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        console.discard(sys.stdout)
        raise ConfigError(f"cannot write to stdout: {error.strerror}") from error
