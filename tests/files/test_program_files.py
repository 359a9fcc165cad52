import gzip

import numpy as np
import pytest
import scipy.io
from numpy import inf
from scipy import sparse

from mpidyk.arrays import dense
from mpidyk.errors import ConfigError
from mpidyk.files.programs import read_program

QPS = """NAME example
* a comment
ROWS
 N cost
 L r1
 E r2
COLUMNS
 x cost 1 r1 2
 x r2 1
 y cost 3 r1 4
RHS
 rhs r1 5 cost 7
RANGES
 range r2 -2
BOUNDS
 UP b x 4
 FR b y
QUADOBJ
 x x 2
 x y 1
 y y 3
ENDATA
"""
FIXED = """NAME          example
ROWS
 N  cost
 L  row 1
 E  row 2
COLUMNS
    x one     cost               1.0   row 1              2.0
    x one     row 2              1.0
    y         cost               3.0   row 1              4.0
RHS
    rhs       row 1              5.0   cost               7.0
RANGES
    range     row 2             -2.0
BOUNDS
 UP b         x one              4.0
 FR b         y
QUADOBJ
    x one     x one              2.0
    x one     y                  1.0
    y         y                  3.0
ENDATA
"""
EXPECTED = {
    "P": [[2, 1], [1, 3]],
    "q": [1, 3],
    "r": -7,
    "A": [[2, 4], [1, 0]],
    "lower": [-inf, -2],
    "upper": [5, 0],
    "x_lower": [0, -inf],
    "x_upper": [4, inf],
}
VARIABLES = {
    "P": sparse.csc_array(EXPECTED["P"], dtype=float),
    "q": np.array([[1], [3]], dtype=np.uint8),
    "r": -7,
    "A": np.array([[2, 4], [1, 0], [1, 0], [0, 1]], dtype=np.int16),
    "l": [-1e20, -2, 0, -1e20],
    "u": [5, 0, 4, 1e20],
}


def fields(path):
    program = vars(read_program(path))
    return {name: np.asarray(dense(program[name])).tolist() for name in EXPECTED}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.qps", QPS),
        ("A.MPS", QPS.replace("\n", "\r\n").replace("-", "\u2212").encode("utf-16")),
        ("a.qps.gz", gzip.compress(QPS.encode())),
        ("full.mps", QPS.replace("QUADOBJ", "QMATRIX").replace(" x y 1", " x y 1\n y x 1")),
        ("unnamed.mps", QPS.replace(" rhs ", " ").replace("UP b", "UP")),
        ("fortran.mps", QPS.replace("r1 5", "r1 0.5D1")),
        ("fixed.qps", FIXED),
    ],
    ids=range(7),
)
def test_qps_forms(write, name, content):
    assert fields(write(name, content)) == EXPECTED


def test_tiny_entries_are_kept(write):
    text = QPS.replace("x r2 1", "x r2 1e-12").replace("x y 1", "x y -1e-30")
    found = fields(
        write("a.qps", text.replace("y y 3", "y y 3e-13").replace("cost 3", "cost 1e-20"))
    )
    assert found["A"] == [[2, 4], [1e-12, 0]]
    assert found["P"] == [[2, -1e-30], [-1e-30, 3e-13]]
    assert found["q"] == [1, 1e-20]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x r2 1", "x r2 1,5", "line 9: '1,5'"),
        ("x r2 1", "x r9 1", "line 9: the row 'r9' is not declared"),
        ("x r2 1", "x r2", "line 9: "),
        ("x r2 1", "x r1 1", "line 9: .*duplicate"),
        ("RANGES", "RANGE", "line 13: 'RANGE' is neither"),
        ("UP b x", "UP b z", "line 16: the variable z is not in COLUMNS"),
        ("UP b x 4", "UP b x -4", "line 16: .*MI bound"),
        ("UP b x 4", "BV b x", "line 16: the variable x is integer"),
        ("UP b x 4", "XX b x 4", "line 16: .*XX"),
        ("x y 1", "x y 1\n y x 1", "line 21: the product of y and x is given again"),
        ("QUADOBJ", "QMATRIX", "not symmetric"),
        ("QUADOBJ", "QCMATRIX r1", "line 18: has quadratic constraints"),
        ("ENDATA", "", "without ENDATA"),
    ],
)
def test_qps_faults(write, capfd, old, new, message):
    with pytest.raises(ConfigError, match=f"a.qps.*{message}"):
        read_program(write("a.qps", QPS.replace(old, new)))
    assert capfd.readouterr() == ("", "")


def test_mat_with_integers_and_bounds_as_last_rows(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", VARIABLES)
    assert fields(tmp_path / "a.mat") == EXPECTED


def test_mat_without_bounds(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", VARIABLES | {k: VARIABLES[k][:2] for k in "Alu"})
    assert fields(tmp_path / "a.mat") == EXPECTED | {"x_lower": [-inf] * 2, "x_upper": [inf] * 2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": None}, "no variable u"),
        ({"lb": [0, 0]}, "constraints in lb would be lost"),
        ({"P": [[2, 1], [0, 3]]}, "one triangle only"),
        ({"P": [[2, 1], [2, 3]]}, "not symmetric"),
        ({"q": [1, 2, 3]}, "vector of length 2"),
        ({"q": [1, np.nan]}, "is NaN"),
        ({"q": [1, inf]}, "linear term .* not finite"),
        ({"A": np.ones((4, 3))}, "A has 3 columns but P has 2"),
        ({"l": [1e20, 0, 0, 0]}, r"row 0 .*lower bound of \+infinity"),
    ],
)
def test_mat_faults(tmp_path, change, message):
    variables = {name: value for name, value in (VARIABLES | change).items() if value is not None}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(ConfigError, match=f"a.mat.*{message}"):
        read_program(tmp_path / "a.mat")
