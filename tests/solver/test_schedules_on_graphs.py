"""Every schedule on real networks, with oracle nodes among the nodes."""

from itertools import product

import numpy as np
import pytest
from ranks import solve_on
from small_problems import round_problem

GRAPHS = {"Abilene.gml": 11, "karate.mtx": 34, "Geant2012.graphml": 40, "Cogentco.gml": 197}
*QUICK, SLOW = GRAPHS
"""The last is so long and thin that any schedule takes about a thousand cycles on it."""
IN_STEP = {
    "matchings": {"kind": "matchings"},
    "cyclic": {"kind": "cyclic"},
    "random": {"kind": "random", "seed": 3},
    "partial": {"coordinates": 0.5},
}


def config_of(data, graph, schedule, **solver):
    config, x = round_problem(GRAPHS[graph], size=2)
    solver = {"method": "dykstra", "tolerance": 2e-3, "max_cycles": 3000} | solver
    return config | {
        "graph": {"file": data / "graphs" / graph},
        "schedule": schedule,
        "solver": solver,
    }, x


def assert_all_solved(ranks, cases, error):
    results = solve_on(ranks, {name: config for name, (config, _) in cases.items()})
    for name, result in results.items():
        assert result.status == "solved", name
        assert result.x == pytest.approx(cases[name][1], abs=error), name


@pytest.mark.parametrize(("graph", "name"), [*product(QUICK, IN_STEP), (SLOW, "matchings")])
def test_synchronous_schedules_reach_the_central_answer(data, graph, name):
    assert_all_solved(1, {name: config_of(data, graph, IN_STEP[name])}, 3e-3)


@pytest.mark.launches
def test_synchronous_schedules_take_the_same_steps_on_2_and_5_ranks(data):
    configs = {
        (graph, name): config_of(data, graph, plan, tolerance=0, max_cycles=3)[0]
        for graph in GRAPHS
        for name, plan in IN_STEP.items()
    }
    alone = solve_on(1, configs)
    for ranks in (2, 5):
        for name, result in solve_on(ranks, configs).items():
            assert result.x.tobytes() == alone[name].x.tobytes(), name
            for column in ("dual_bound", "messages", "bytes", "oracle_calls"):
                assert np.array_equal(result.trace[column], alone[name].trace[column]), name


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_async_and_the_default_reach_the_central_answer(data, ranks):
    cases = {}
    for graph in GRAPHS:
        if graph != SLOW or ranks == 2:
            cases[graph, "async"] = config_of(data, graph, {"kind": "async"})
        cases[graph, "default"] = config_of(data, graph, {}, method="accelerated", tolerance=1e-5)
    assert_all_solved(ranks, cases, 3e-3)


def test_a_target_that_happens_to_lie_at_the_answer_does_not_prolong_a_run():
    def cycles(middle):
        nodes = [{"kind": "zero", "target": [t]} for t in (0.0, 1.0, middle, 7 - middle, 7.0)]
        config = {"node": nodes, "graph": {"kind": "path"}, "solver": {"method": "dykstra"}}
        result = solve_on(1, {0: config})[0]
        assert result.status == "solved" and result.x == pytest.approx([3], abs=1e-7)
        return result.cycles

    assert cycles(3.0) <= 1.1 * cycles(2.5)
