"""Printing that is safe for a terminal, and that a closed pipe or a full log cannot stop."""

import os
import sys
from contextlib import suppress
from typing import TextIO

from mpidyk.text import printable


def on_terminal() -> bool:
    return os.getenv("TERM") != "dumb" and sys.stdout is not None and sys.stdout.isatty()


def say(text: str = "") -> None:
    write(sys.stdout, f"{printable(text)}\n")


def say_table(rows: dict[str, str]) -> None:
    width = max(map(len, rows), default=0)
    for label, text in rows.items():
        say(f"  {label:<{width}}  {text}")


def complain(kind: str, text: str) -> None:
    say_on_stderr(f"mpidyk: {kind}: {text}")


def say_on_stderr(text: str) -> None:
    write(sys.stderr, "".join(f"{printable(line)}\n" for line in text.rstrip().split("\n")))


def write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    """Send the rest nowhere, or Python's last flush would change the exit code."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
