"""Oracles that are infinite outside a domain, that overflow, or that have few digits."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import wrightomega

import mpidyk

both_methods = pytest.mark.parametrize("method", ["accelerated", "dykstra"])
TARGET = np.array([1.0, -3.0, 0.4, -1.0])


def solve(method, target, *others, tolerance=1e-8, **node):
    nodes = [{"kind": "python", "name": "mine", **node}, *others]
    solver = {"method": method, "tolerance": tolerance}
    return mpidyk.solve({"problem": {"target": target}, "node": nodes, "solver": solver})


def assert_solved(result, x):
    assert result.status == "solved"
    assert result.x == pytest.approx(x, abs=2e-3 if len(x) == 3 else 1e-4)


def entropy(x):
    return (np.inf, np.zeros_like(x)) if x.min() <= 0 else (x @ np.log(x), np.log(x) + 1)


def barrier(x):
    return (np.inf, None) if x.min() <= 0 else (-np.log(x).sum(), -1 / x)


def barrier_prox(u, t):
    return (u + np.sqrt(u * u + 4 * t)) / 2


@both_methods
def test_a_function_with_a_domain(method):
    assert_solved(solve(method, TARGET, oracle=entropy), wrightomega(TARGET - 1))


@both_methods
def test_a_level_set_with_a_domain(method):
    t = brentq(lambda t: barrier(barrier_prox(TARGET, t))[0] - 3, 1e-3, 1e3)
    result = solve(method, TARGET, {"kind": "zero"}, oracle=barrier, use="level_set", level=3)
    assert_solved(result, barrier_prox(TARGET, t))


@both_methods
def test_a_domain_of_matrices(method):
    def log_determinant(x):
        x = (x + x.T) / 2
        values = np.linalg.eigvalsh(x)
        return np.inf if values[0] <= 0 else (-np.log(values).sum(), -np.linalg.inv(x))

    target = np.array([[1.0, 2.0], [2.0, -3.0]])
    values, vectors = np.linalg.eigh(target)
    answer = vectors * barrier_prox(values, 1.0) @ vectors.T
    assert_solved(solve(method, target, oracle=log_determinant), answer)


@both_methods
def test_an_answer_on_the_edge_of_the_domain(method):
    def oracle(x):
        return (np.inf, x) if x.min() < 0 else (x @ x, 2 * x)

    result = solve(method, TARGET, {"kind": "box", "lower": 0}, oracle=oracle)
    assert_solved(result, TARGET.clip(0) / 3)


@both_methods
@pytest.mark.parametrize("exp", [np.exp, np.vectorize(math.exp)])
def test_overflow(method, exp):
    target = np.array([800.0, -3.0, 0.0])
    result = solve(method, target, oracle=lambda x: (exp(x).sum(), exp(x)), tolerance=1e-12)
    assert_solved(result, target - wrightomega(target))


def test_an_oracle_that_is_never_finite():
    result = solve("accelerated", TARGET, oracle=lambda x: (np.inf, x))
    assert result.status == "error"
    assert "(mine)" in result.message
    assert "move the target into its domain" in result.message


@both_methods
def test_single_precision_is_told_the_tolerance_that_it_supports(method):
    def softplus(x):
        x = x.astype(np.float32)
        return float(np.logaddexp(np.float32(0), x).sum()), 1 / (1 + np.exp(-x))

    result = solve(method, TARGET, oracle=softplus, tolerance=1e-10)
    assert "(mine)" in result.message and "(float32)" in result.message
    result = solve(method, TARGET, oracle=softplus, tolerance=float(result.message.split()[-1]))
    assert result.status == "solved" and "float32" not in result.message
