"""`mpidyk example`: list the bundled examples, or write one."""

import argparse
import shlex
from pathlib import Path

from mpidyk import console
from mpidyk.examples import EXAMPLES, write_example


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="the example to write; without it, list them")
    add("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="default: here")


def run(args: argparse.Namespace) -> int:
    if args.name is None:
        console.say_table(dict(EXAMPLES))
        console.say("`mpidyk example NAME DIR` writes one as DIR/config.toml.")
        return 0
    path = write_example(args.name, args.folder)
    console.say(f"Wrote {path}. Solve it with: python -m mpidyk {shlex.quote(str(path))}")
    return 0
