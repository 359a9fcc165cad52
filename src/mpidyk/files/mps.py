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
from mpidyk.files.faults import parsing, quoted, shortened
from mpidyk.files.text import read_text

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf|infinity)", re.I | re.A)
_VALUED = ("COLUMNS", "RHS", "RANGES", "QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "BOUNDS", "ENDATA", *_VALUED)
_REFUSED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
}
_ONLY_LINEAR = "only linear constraints on continuous variables can be read from a file"


def read_mps(path: Path) -> dict[str, Any]:
    """The fields of a `Program`."""
    text = _checked_text(path)
    with parsing(path, "an MPS file"):
        model = _read_model(path, text)
    program = model.lp_
    if not program.num_col_:
        raise ConfigError(f"{path}: has no variables; list them in the COLUMNS section")
    if program.sense_.name == "kMaximize":
        raise ConfigError(
            f"{path}: asks for a maximum; negate the objective's coefficients and remove "
            "OBJSENSE, since only minimisation is supported"
        )
    for column, kind in enumerate(program.integrality_):
        if kind.name != "kContinuous":
            raise ConfigError(
                f"{path}: the variable {program.col_names_[column]} is integer or "
                f"semi-continuous; {_ONLY_LINEAR}, so remove its marker or bound to relax it"
            )
    return {
        "P": _hessian(model.hessian_, program.num_col_),
        "q": np.array(program.col_cost_, dtype=np.float64),
        "r": float(program.offset_),
        "A": _from_columns(program.a_matrix_, (program.num_row_, program.num_col_)),
        "lower": np.array(program.row_lower_, dtype=np.float64),
        "upper": np.array(program.row_upper_, dtype=np.float64),
        "x_lower": np.array(program.col_lower_, dtype=np.float64),
        "x_upper": np.array(program.col_upper_, dtype=np.float64),
    }


def _checked_text(path: Path) -> str:
    lines = read_text(path).replace("\u2212", "-").replace("\xa0", " ").split("\n")
    section = None
    kept = []
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or words[0].startswith("*") or line.startswith("#"):
            continue
        keyword = words[0].upper()
        if keyword in _REFUSED and len(words) <= 2 and not line[0].isspace():
            cause = f"has {_REFUSED[keyword]}; {_ONLY_LINEAR}, so state them as nodes"
        elif keyword in _SECTIONS and (len(words) == 1 or _is_heading(line, words)):
            section, cause = keyword, None
        else:
            cause = _entry_fault(section, line, words)
        if cause:
            raise ConfigError(f"{path}, line {number}: {cause}")
        kept.append(line.rstrip())
        if section == "ENDATA":
            return "\n".join(kept) + "\n"
    raise ConfigError(f"{path}: ends without ENDATA, so it may be cut short; copy it again")


def _is_heading(line: str, words: list[str]) -> bool:
    return not line[0].isspace() and words[0].upper() in ("NAME", "OBJSENSE", "QSECTION")


def _entry_fault(section: str | None, line: str, words: list[str]) -> str | None:
    if section is None:
        return f"an MPS file begins with NAME or ROWS, not {quoted(line)}; put * before a comment"
    if section == "BOUNDS":
        values = words[-1:] if words[0].upper() in ("LO", "UP", "FX") else []
    elif section in _VALUED and "'MARKER'" not in words:
        # Names in the fixed format may hold spaces, so its columns are tried first.
        fixed = _NUMBER.fullmatch(line[24:36].strip()) and not (line[22:24] + line[36:39]).strip()
        values = words[-1:] if fixed or len(words) < 4 else [words[-3], words[-1]]
    else:
        values = []
    for value in values:
        if not _NUMBER.fullmatch(value):
            return f"{quoted(value)} stands where {section} needs a number; correct the line"
    return None


def _read_model(path: Path, text: str) -> Any:
    import tempfile

    import highspy

    highs = highspy.Highs()
    # HiGHS goes by the suffix, and knows neither .qps nor other encodings.
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "program.mps"), Path(folder, "log")
        copy.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("large_matrix_value", np.inf)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        report = log.read_text(encoding="utf-8", errors="replace").replace(str(copy), path.name)
    complaints = [
        " ".join(line.split()[1:])
        for line in report.splitlines()
        if line.startswith("ERROR") or (line.startswith("WARNING") and _loses_data(line))
    ]
    if complaints or status == highspy.HighsStatus.kError:
        cause = shortened(complaints[0], 200) if complaints else "no reason given"
        raise ConfigError(f"{path}: is not a valid MPS file (HiGHS: {cause}); correct it")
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


def _hessian(hessian: Any, n: int) -> Matrix:
    from scipy.sparse import csr_array, tril

    if not hessian.dim_:
        return csr_array((n, n))
    stored = _from_columns(hessian, (n, n))
    return (tril(stored) + tril(stored, -1).T).tocsr()
