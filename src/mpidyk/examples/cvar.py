"""An oracle for the conditional value at risk of a portfolio."""

from functools import cache
from pathlib import Path

import numpy as np


@cache
def read_returns(name: str) -> np.ndarray:
    """One row for each scenario, from a file beside this one."""
    return np.loadtxt(Path(__file__).parent / name, delimiter=",")


def cvar(x: np.ndarray, scenarios: str, tail: float) -> tuple[float, np.ndarray]:
    """The mean loss over the worst share `tail` of the scenarios, and a subgradient of it."""
    returns = read_returns(scenarios)
    worst_first = np.argsort(returns @ x)
    count = tail * len(returns)
    shares = np.clip(count - np.arange(len(returns)), 0.0, 1.0) / count
    subgradient = -shares @ returns[worst_first]
    return float(subgradient @ x), subgradient
