"""QPS and MPS files, through the reader of HiGHS.

That reader forgives much: it takes "1,5" for 1, and passes over entries that it cannot place. So
the text is checked first, and a warning that something was ignored counts as an error.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mpidyk.arrays import Matrix
from mpidyk.errors import ConfigError
from mpidyk.files.faults import parsing, shortened
from mpidyk.files.mps_text import ONLY_LINEAR, SMALLEST, MpsText


def read_mps(path: Path) -> dict[str, Any]:
    """The fields of a `Program`."""
    text = MpsText(path)
    with parsing(path, "an MPS file"):
        model = _read_model(text)
    program = model.lp_
    if not program.num_col_:
        raise ConfigError(f"{path}: has no variables; list them in the COLUMNS section")
    sense = -1.0 if program.sense_.name == "kMaximize" else 1.0
    rows, columns = program.row_names_, program.col_names_
    hessian = _hessian(model.hessian_, program.num_col_)
    hessian = _restored(hessian, text.tiny_quadratic, columns, columns)
    constraints = _from_columns(program.a_matrix_, (program.num_row_, program.num_col_))
    _check_variables(text, program, hessian)
    return {
        "sense": sense,
        "names": columns,
        "row_names": rows,
        "P": sense * hessian,
        "q": sense * np.array(program.col_cost_, dtype=np.float64),
        "r": sense * float(program.offset_),
        "A": _restored(constraints, text.tiny_linear, rows, columns),
        "lower": np.array(program.row_lower_, dtype=np.float64),
        "upper": np.array(program.row_upper_, dtype=np.float64),
        "x_lower": np.array(program.col_lower_, dtype=np.float64),
        "x_upper": np.array(program.col_upper_, dtype=np.float64),
    }


def _check_variables(text: MpsText, program: Any, hessian: Matrix) -> None:
    names = program.col_names_
    for name, kind in zip(names, program.integrality_, strict=False):
        if kind.name != "kContinuous":
            raise text.fault(
                [name],
                ["COLUMNS", "BOUNDS"],
                f"the variable {name} is integer or semi-continuous; {ONLY_LINEAR}, so remove "
                "its marker or bound to relax it",
            )
    details = names, hessian.diagonal(), program.col_lower_, program.col_upper_
    for name, square, lower, upper in zip(*details, strict=True):
        # HiGHS makes a new variable of a misspelt name.
        if name not in text.columns and not square:
            raise text.fault([name], [], f"the variable {name} is not in COLUMNS; correct the name")
        # Readers disagree on whether a negative upper bound lifts the default lower bound.
        if lower > upper:
            raise text.fault(
                [name],
                ["BOUNDS"],
                f"the variable {name} has the upper bound {upper:g}, below its lower bound "
                f"{lower:g}; correct them, or add an MI bound if it has no lower one",
            )


def _read_model(text: MpsText) -> Any:
    import tempfile

    import highspy

    highs = highspy.Highs()
    # HiGHS goes by the suffix, and knows neither .qps nor other encodings.
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "program.mps"), Path(folder, "log")
        copy.write_text("".join(line + "\n" for _, _, line in text.lines), encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", SMALLEST)
        highs.setOptionValue("large_matrix_value", np.inf)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        report = log.read_text(encoding="utf-8", errors="replace")
        report = report.replace(str(copy), text.path.name)
    complaints = [
        " ".join(line.split()[1:])
        for line in report.splitlines()
        if line.startswith("ERROR") or (line.startswith("WARNING") and _loses_data(line))
    ]
    if complaints or status == highspy.HighsStatus.kError:
        cause = complaints[0] if complaints else "no reason given"
        raise text.fault(
            re.findall(r'"([^"]*)"', cause),
            re.findall(r"([A-Z]+) section", cause) or ["ROWS", "COLUMNS"],
            f"not valid MPS (HiGHS: {shortened(cause, 200)}); correct it",
        )
    return highs.getModel()


def _loses_data(warning: str) -> bool:
    return bool(re.search("ignored|same name|duplicate", warning)) and "|value|" not in warning


def _from_columns(matrix: Any, shape: tuple[int, int]) -> Matrix:
    from scipy.sparse import csc_array

    values = np.array(matrix.value_, dtype=np.float64)
    rows = np.array(matrix.index_, dtype=np.int64)
    result = csc_array((values, rows, matrix.start_), shape=shape).tocsr()
    result.eliminate_zeros()
    result.sum_duplicates()
    return result


def _restored(
    matrix: Matrix, entries: dict[tuple[str, str], float], rows: list[str], columns: list[str]
) -> Matrix:
    """With the entries that HiGHS dropped. It keeps those of the objective, which is no row."""
    from scipy.sparse import dok_array

    if not entries:
        return matrix
    row_of, column_of = ({name: k for k, name in enumerate(names)} for names in (rows, columns))
    dropped = dok_array(matrix.shape)
    for (row, column), value in entries.items():
        if row in row_of and column in column_of:
            dropped[row_of[row], column_of[column]] = value
    return (matrix + dropped).tocsr()


def _hessian(hessian: Any, n: int) -> Matrix:
    from scipy.sparse import csr_array, tril

    if not hessian.dim_:
        return csr_array((n, n))
    stored = _from_columns(hessian, (n, n))
    return (tril(stored) + tril(stored, -1).T).tocsr()
