"""Which method takes which problem. docs/method.md has the same as a table."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpidyk.errors import ConfigError
from mpidyk.functions.stepped import DENSE
from mpidyk.linalg.factors import dense_cost
from mpidyk.network.averaging import Averaging
from mpidyk.network.schedules import Timetable
from mpidyk.solver.methods.asynchronous import Asynchronous
from mpidyk.solver.methods.correlation import Correlation, fixed_diagonal
from mpidyk.solver.methods.dual_newton import DualNewton
from mpidyk.solver.methods.dykstra import Dykstra
from mpidyk.solver.methods.envelopes import Envelopes
from mpidyk.solver.methods.interior import Interior
from mpidyk.solver.methods.method import Method
from mpidyk.solver.methods.momentum import Momentum
from mpidyk.solver.methods.projected_newton import ProjectedNewton
from mpidyk.solver.methods.quasi_newton import QuasiNewton
from mpidyk.solver.methods.relay import Relay, Stage
from mpidyk.solver.setting import Setting

_LARGE_GRID = 10_000
"""From this many variables, passes over a grid cost far less than factorising it."""
_FEW_ROWS = 20
"""Rows are few if there are this many variables to each."""
_LONG_ROWS = 20
"""Sparse rows with this many entries on average fill a factorisation in completely."""
_DEAR = 5e7
"""Nanoseconds for a dense factorisation, from which methods that need none are tried first."""
_FAST, _SLOW = 1e-2, 0.5
"""The pace that Quasi-Newton must keep: where Newton's steps are cheap, and where they are dear."""


def choose_method(setting: Setting) -> Method:
    """The one-set algorithm is Dykstra's on one node: with no edges, its centre never moves."""
    shard, schedule = setting.shard, setting.problem.schedule
    if setting.settings.method == "accelerated":
        return Relay(setting, partial(_stages, setting))
    if shard.least_weight == 0:
        raise ConfigError(
            f'solver.method: "{setting.settings.method}" needs a positive weight on every '
            'variable, and here some have 0; write "accelerated", which takes any weight'
        )
    weight = shard.weight if shard.holders_differ else None
    averaging = Averaging(shard.layout, setting.neighbours, weight, schedule, shard.traffic)
    if schedule.kind == "async":
        return Asynchronous(setting, averaging)
    timetable = Timetable(schedule, shard.layout.count, setting.edges, shard.layout.slices)
    return Dykstra(setting, averaging, timetable)


def _stages(setting: Setting, warm: bool) -> list[Stage]:
    """The methods of `accelerated`, in the order in which they get their turn."""
    shard, layout = setting.shard, setting.shard.layout
    weighted = shard.least_weight > 0
    last: list[Stage] = [Envelopes, QuasiNewton] if weighted else [Envelopes]
    nodes = _survey(setting)
    if not nodes.beside_triangles and not layout.is_local and not shard.holders_differ:
        from mpidyk.solver.methods.triangles import Triangles

        return [Triangles] if nodes.opaque else [Triangles, Interior, *last]
    if nodes.separation and not weighted:
        from mpidyk.solver.methods.relaxations import Relaxations

        return [partial(Relaxations, choose=choose_method)]
    if weighted and layout.count == 1 and not nodes.iterative and not nodes.passes:
        return [QuasiNewton]  # its first cycle is the answer
    if weighted and nodes.passes and not nodes.iterative and layout.size >= _LARGE_GRID:
        return [Momentum, Envelopes]
    if weighted and (diagonal := fixed_diagonal(shard)) is not None:
        return [partial(Correlation, diagonal=diagonal), DualNewton, *last]
    if nodes.opaque:
        if weighted and (nodes.opaque > DENSE or nodes.separation):
            return [QuasiNewton]
        return [partial(QuasiNewton, pace=_FAST), *last] if weighted else last

    model = setting.model
    pieces, rough, rows, smooth, entries = model.sums(
        len(model.pieces),
        sum(not placed.piece.is_smooth for placed in model.pieces),
        model.own_count,
        np.count_nonzero(model.give),
        sum(b.matrix.size for b in model.blocks),
    )
    is_dear = dense_cost(min(layout.size, int(rows))) > _DEAR
    is_dual = weighted and not (smooth or model.has_hessians)
    if not rough and rows == smooth and (pieces or is_dear or warm):
        if pieces:
            return [partial(ProjectedNewton, endurance=20), *last]
        return [partial(ProjectedNewton, endurance=5), Interior, *last]
    if pieces:
        return [DualNewton, *last] if is_dual and not rows and _is_one_set(setting) else last
    first: list[Stage] = []
    if is_dear and entries > _LONG_ROWS * rows:
        first = [DualNewton if is_dual else Envelopes]
    elif is_dual and rows * _FEW_ROWS < layout.size and layout.size >= _LARGE_GRID:
        first = [DualNewton]
    elif is_dual and is_dear and rows > _FEW_ROWS * layout.size:
        return [partial(QuasiNewton, pace=_SLOW, thrifty=True), Interior, QuasiNewton]
    elif warm:
        first = [partial(Envelopes, brief=True)]
    return [*first, Interior, *last]


@dataclass
class _Nodes:
    opaque: float
    """The most variables of a node that is known only by its steps."""
    passes: float
    iterative: float
    separation: float
    beside_triangles: float


def _survey(setting: Setting) -> _Nodes:
    rows = []
    for node in setting.shard.nodes:
        function = node.term.function
        kind = function.step_kind if node.term.use == "prox" else "iterative"
        if np.ndim(node.weight) and not function.takes_weights:
            kind = "iterative"
        is_opaque = node.term.use != "prox" or not function.has_form
        iterates = kind not in ("formula", "passes")
        kinds = kind == "passes", iterates, kind == "separation", kind != "triangles"
        rows.append((is_opaque * node.x.size, *kinds))
    return _Nodes(*setting.shard.layout.comm.reduce(np.empty(0), np.max(rows, axis=0) * 1.0)[1])


def _is_one_set(setting: Setting) -> bool:
    """Whether the only piece is a set on all of x, with equal weights."""
    model = setting.model
    fits = [
        piece.is_set
        and piece.has_exact_prox
        and isinstance(columns, slice)
        and piece.size == setting.shard.layout.size
        and not np.ptp(model.diagonal)
        for _, piece, columns in model.pieces
    ]
    return model.sums(len(fits), sum(fits), model.size) == [1, 1, setting.shard.layout.size]
