"""What a result says of the user's own input: names, and the target that x moved from."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpidyk.config import Config
from mpidyk.naming import Names
from mpidyk.network.comm import Comm
from mpidyk.result import Result


class Labels:
    """Collective. Only rank 0 reads the names: make this while the parsed files are at hand."""

    def __init__(self, config: Config, comm: Comm) -> None:
        self._problem, self._comm = config.problem, comm
        self.target = config.problem.target if config.has_target else None
        self._axes: Names = ()
        self._rows: dict[str, list[str]] = {}
        with comm.agreed():
            if comm.rank == 0:
                axes = tuple(map(_texts, config.problem.names()))
                rows = {table: _texts(read()) for table, read in config.problem.row_names.items()}
                self._axes = axes if any(axes) else ()
                self._rows = {table: names for table, names in rows.items() if names}

    def attached(self, result: Result, *, complete: bool) -> Result:
        """Collective. Unless the result is to be complete, only rank 0's gets the names."""
        axes, rows, target = self._axes, self._rows, None
        if complete:
            with self._comm.agreed():
                if self.target and self._comm.rank == 0:
                    target = np.empty(self._problem.shape)
                    target.reshape(-1)[:] = self.target(None)
            axes, rows, target = self._comm.bcast((axes, rows, target))
        rows = {t: n for t, n in rows.items() if t in result.multipliers or t in result.conflict}
        return replace(result, names=axes, row_names=rows, target=target, sense=self._problem.sense)


def _texts(names: Any) -> list[str] | None:
    return None if names is None else [str(name) for name in names]
