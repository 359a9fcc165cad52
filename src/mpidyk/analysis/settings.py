"""The configs of runs, key by key."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from mpidyk.analysis.runs import Run


def settings(run: Run) -> dict[str, Any]:
    """By their names in `--set`."""
    try:
        return dict(_flat(json.loads(run.result.config, parse_constant=str), ()))
    except (ValueError, RecursionError):
        return {}


def differences(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """For each run, its values of the keys on which they do not all agree; None if not given."""
    found = [settings(run) for run in runs]
    known = [each for each in found if each]
    keys = [
        key
        for key in dict.fromkeys(key for each in known for key in each)
        if key != "output.file" and any(each.get(key) != known[0].get(key) for each in known)
    ]
    return [{key: each.get(key) for key in keys} for each in found]


def _flat(value: Any, steps: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for step, item in value.items():
            yield from _flat(item, (*steps, str(step)))
    elif steps:
        yield ".".join(steps), value
