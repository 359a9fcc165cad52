"""The method that the settings ask for."""

from collections.abc import Mapping

from mpidyk.arrays import Indices
from mpidyk.functions.treatment import Term
from mpidyk.network.averaging import Averaging
from mpidyk.network.graphs import neighbours_of
from mpidyk.network.routes import Traffic
from mpidyk.network.schedules import Timetable
from mpidyk.solver.mean import Mean
from mpidyk.solver.methods import curvature
from mpidyk.solver.methods.accelerated import Accelerated
from mpidyk.solver.methods.asynchronous import Asynchronous
from mpidyk.solver.methods.dykstra import Dykstra
from mpidyk.solver.methods.interior import Interior, first_cycle
from mpidyk.solver.methods.method import Method
from mpidyk.solver.problem import Problem, Settings


def choose_method(
    problem: Problem,
    settings: Settings,
    terms: Mapping[int, Term],
    mean: Mean,
    edges: Indices,
    traffic: Traffic,
) -> Method:
    """The one-set algorithm is Dykstra's on one node: with no edges, its centre never moves."""
    shard, schedule, neighbours = mean.shard, problem.schedule, neighbours_of(edges)
    if settings.method == "accelerated":
        curved = curvature.plan(shard, neighbours, may_relay=not problem.variables_given)
        fast = Accelerated(shard, mean, curved, traffic)
        if curved and (delay := first_cycle(shard.layout.comm, terms, curved)) is not None:
            return Interior(fast, curved, terms, delay)
        return fast
    weight = shard.weight if shard.holders_differ else None
    averaging = Averaging(shard.layout, neighbours, weight, schedule, traffic)
    if schedule.kind == "async":
        return Asynchronous(shard, mean, averaging, settings.tolerance)
    timetable = Timetable(schedule, shard.layout.count, edges, shard.layout.slices)
    return Dykstra(shard, mean, averaging, settings.tolerance, timetable)
