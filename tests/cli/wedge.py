"""A small problem with a planted optimum, one of whose nodes misbehaves on request.

Two halfspaces meet in a narrow wedge at (1, 2). The target is that point plus 3 and 2 times their
normals, so the point is its projection, at half a squared distance of 1.
"""

import time

SOLUTION, OBJECTIVE = [1.0, 2.0], 1.0

CONFIG = """
[problem]
target = [2.0, 3.0]

[[node]]
kind = "halfspace"
a = [0.2, 1.0]
b = 2.2

[[node]]
kind = "box"
upper = 10.0

[[node]]
kind = "python"
name = "moody"
project = "moody.py:project"

[solver]
method = "dykstra"
tolerance = 1e-10
"""

# The environment says what happens at the 20th call, so the problem itself stays the same.
NODE = """
import os, resource, signal, sys, time
import numpy as np

calls = 0

def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

def fail():
    raise ZeroDivisionError("the node is in a bad mood")

def project(x):
    global calls
    calls += 1
    time.sleep(float(os.getenv("PAUSE", 0)))
    if calls == 20 and "EVENT" in os.environ:
        exec(os.environ["EVENT"])
    normal = np.array([0.2, -1.0])
    return x - max(normal @ x + 1.8, 0) / (normal @ normal) * normal
"""


def write(folder):
    (folder / "wedge.toml").write_text(CONFIG)
    (folder / "moody.py").write_text(NODE)


def wait_until(condition, job=None, timeout=60):
    deadline = time.monotonic() + timeout
    while not condition():
        assert job is None or job.poll() is None, job.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)
