"""Driving a stepper by itself, and the reference that it is compared with."""

import cvxpy as cp
import numpy as np


def settle(stepper, u, accuracy=0.0, steps=5):
    """Repeat a step, as the solver does, until it reports no error worth the name."""
    for _ in range(steps):
        step = stepper.step(u, accuracy)
        if step.residual <= max(accuracy, 1e-12 * np.abs(step.x).max()):
            break
    return step


def reference_prox(cost, constraints, u, weight):
    x = cp.Variable(u.size)
    distance = cp.sum_squares(cp.multiply(np.sqrt(weight / 2), x - u))
    problem = cp.Problem(cp.Minimize(cost(x) + distance), constraints(x))
    problem.solve("SCS", eps_abs=1e-11, eps_rel=1e-11)
    assert problem.status == "optimal"
    return x.value


def assert_same_bits(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


def saved(stepper):
    """The state as a checkpoint gives it back: copies of numeric arrays."""
    state = {name: np.array(value) for name, value in stepper.state().items()}
    assert all(value.dtype.kind in "fiub" for value in state.values())
    return state


def assert_is_curvature(hessian, size):
    if hessian is None:
        return
    hessian = hessian.toarray() if hasattr(hessian, "toarray") else hessian
    assert hessian.shape in ((size,), (size, size))
    matrix = np.diag(hessian) if hessian.ndim == 1 else hessian
    rounding = 1e-12 * np.abs(matrix).max()
    assert np.isfinite(rounding)
    assert np.abs(matrix - matrix.T).max() <= rounding
    assert np.linalg.eigvalsh(matrix).min() >= -rounding
