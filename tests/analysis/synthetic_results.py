"""Result files of known content, written with plain h5py."""

import argparse

import h5py
import numpy as np

from mpidyk.cli import analyze


def write_result(path, status="cycle_limit", edges=None, **content):
    """Dicts in `content` become groups of columns; the rest become root attributes."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format_version=1, status=status)
        if edges is not None:
            file["edges"] = edges
        for key, value in content.items():
            if not isinstance(value, dict):
                file.attrs[key] = value
                continue
            for name, column in value.items():
                file[f"{key}/{name}"] = column
    return path


def full_result(path, gap=None, names=("hub", "left", "right"), **changes):
    """Three nodes on two ranks, whose gap is 2/k for 400 cycles unless another is given."""
    gap = 2 / np.arange(1, 401) if gap is None else gap
    k = np.arange(1, len(gap) + 1)
    content = {
        "objective": 10.0,
        "dual_bound": 10.0 - gap[-1],
        "gap": gap[-1],
        "violation": 0.0,
        "disagreement": gap[-1] / 2,
        "accuracy": gap[-1] / 10,
        "tolerance": 1e-4,
        "total_weight": 4.0,
        "cycles": len(k),
        "solve_seconds": 10.0,
        "ranks": 2,
        "method": "dykstra",
        "schedule": "matchings",
        "config": '{"solver": {"tolerance": 0.0001}}',
        "trace": {
            "cycle": k,
            "seconds": 10 * k / len(k),
            "gap": gap,
            "violation": 0 * gap,
            "disagreement": gap / 2,
            "accuracy": gap / 10,
            "dual_gap": gap / 4,
            "distance": gap**2,
            "oracle_calls": 2 * k,
            "messages": 4 * k,
            "bytes": 320 * k,
        },
        "nodes": {
            "name": list(names),
            "kind": ["box", "quadratic", "quadratic"],
            "use": ["prox", "level_set", "level_set"],
            "rank": [0, 0, 1],
            "seconds": [0.25, 0.25, 8.5],
            "violation": [0.0, 0.0, 0.0],
        },
        "processes": {
            "node_seconds": [0.5, 8.5],
            "waiting_seconds": [8.5, 0.5],
            "communication_seconds": [0.6, 0.6],
            "other_seconds": [0.4, 0.4],
            "messages": [800, 800],
            "bytes": [64000, 64000],
        },
        "edges": [[0, 1], [0, 2]],
    }
    return write_result(path, **content | changes)


def run_analyze(*arguments):
    parser = argparse.ArgumentParser()
    analyze.add_arguments(parser)
    return analyze.run(parser.parse_args([str(argument) for argument in arguments]))
