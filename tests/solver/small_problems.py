"""Short ways to write the configs that the solver's tests share."""

import tomllib
from pathlib import Path

import numpy as np

import mpidyk

CONFIGS = Path(__file__).parents[2] / "configs"
EXPERIMENTS = [(k, treatment) for k in (1, 2, 3, 4) for treatment in ("prox", "subgradient")]
METHODS = ("accelerated", "dykstra", "async")


def experiment(number, treatment, seed=0, **solver):
    config = tomllib.loads((CONFIGS / f"experiment{number}_{treatment}.toml").read_text())
    config["planted"]["seed"] = seed
    config["solver"] |= solver
    return config


def config_of(target, nodes, method="accelerated", weight=1.0, **solver):
    waits = method != "async"
    return {
        "problem": {"target": target, "weight": weight},
        "node": nodes,
        "schedule": {} if waits else {"kind": "async"},
        "solver": {"method": method if waits else "dykstra", "max_cycles": 2000} | solver,
    }


def solve(*arguments, **options):
    return mpidyk.solve(config_of(*arguments, **options))


def ball(center, radius=1.0):
    return {"kind": "ball", "center": np.array(center, float), "radius": radius}


def level_ball(center, radius=1.0):
    """The same set, known only through an oracle."""
    center = np.array(center, float)
    terms = {"diagonal": 2.0, "b": -2 * center, "c": float(center @ center - radius**2)}
    return {"kind": "quadratic", "use": "level_set", **terms}


def halfspace(a, b):
    return {"kind": "halfspace", "a": a, "b": b}


def box(**bounds):
    return {"kind": "box", **bounds}


def round_problem(count, size=3, seed=0):
    """Round quadratics, some by subgradients, and the unit ball as a level set. With the answer,
    which is the free minimiser drawn in to the ball."""
    rng = np.random.default_rng(seed)
    nodes, pull, stiffness = [], np.zeros(size), 0.0
    for k in range(count):
        target, weight = 1.0 + 0.3 * rng.normal(size=size), 1.0 + k % 2
        node = level_ball(np.zeros(size))
        pull, stiffness = pull + weight * target, stiffness + weight
        if k % 3 != 1:
            b, use = 0.1 * rng.normal(size=size), "prox" if k % 3 else "subgradient"
            node = {"kind": "quadratic", "diagonal": 0.2, "b": b, "use": use}
            pull, stiffness = pull - b, stiffness + 0.2
        nodes.append(node | {"target": target, "weight": weight})
    free = pull / stiffness
    return {"node": nodes}, free / max(np.linalg.norm(free), 1.0)
