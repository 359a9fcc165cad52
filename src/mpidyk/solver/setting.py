"""What the methods work with. Each part is built, collectively, when a method first needs it."""

from functools import cached_property

import numpy as np

from mpidyk.arrays import Array, Indices
from mpidyk.network.graphs import Neighbours, neighbours_of
from mpidyk.network.tree import family_of
from mpidyk.solver.joint.fold import Fold
from mpidyk.solver.joint.metric import natural_metric
from mpidyk.solver.joint.model import Model
from mpidyk.solver.mean import Mean
from mpidyk.solver.problem import Problem, Settings
from mpidyk.solver.shard import Shard
from mpidyk.solver.verdict.optimality import Optimality


class Setting:
    def __init__(self, problem: Problem, settings: Settings, shard: Shard, edges: Indices) -> None:
        self.problem, self.settings, self.shard, self.edges = problem, settings, shard, edges

    @cached_property
    def neighbours(self) -> Neighbours:
        return neighbours_of(self.edges)

    @cached_property
    def mean(self) -> Mean:
        return Mean(self.shard, self.neighbours)

    @cached_property
    def fold(self) -> Fold:
        layout = self.shard.layout
        return Fold(self.shard, family_of(layout.comm, np.array(layout.owner), self.edges))

    @cached_property
    def model(self) -> Model:
        return Model(self.fold, self.problem)

    @cached_property
    def metric(self) -> Array:
        return natural_metric(self.model)

    @cached_property
    def optimality(self) -> Optimality:
        return Optimality(self.model, self.settings.tolerance)
