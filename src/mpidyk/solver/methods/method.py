"""What the driver asks of a method: only its cycle."""

from typing import NamedTuple

import numpy as np

from mpidyk.arrays import Array, State
from mpidyk.solver.shard import Node, Point
from mpidyk.solver.verdict.certificate import Reading


class Trial(NamedTuple):
    point: Point
    mean: Array
    """The answer that the point suggests; all holders of a variable have the same value."""
    products: Array = np.empty(0)
    """The method's own sums over the ranks, which travel in the certificate's Allreduce."""


class Method:
    """All calls but those about state are collective."""

    ascends = True
    """Whether the dual bound of its trials never falls."""
    patience = 200
    """How many cycles may pass with no progress before the run has stalled."""

    def begin(self) -> None:
        """Start from the shard's present x and z."""

    def advance(self, cycle: int) -> Trial:
        """Take this cycle, counted from 0."""
        raise NotImplementedError

    def absorb(self, trial: Trial, reading: Reading) -> None:
        """Hear the certificate of the last trial."""

    def shift(self, drift: Array) -> None:
        """Add to every node's x, to restore the invariant."""
        raise NotImplementedError

    def settle(self) -> None:
        """Reach a point at which no message is in flight."""

    def shared_state(self) -> State:
        return {}

    def node_state(self, node: Node) -> State:
        return {}

    def restore_shared(self, state: State) -> None:
        """Called first."""

    def restore_node(self, node: Node, state: State) -> None:
        pass

    def resume(self) -> None:
        """Called last, to rebuild what follows from the restored state."""
