"""The checks of an MPS file's text that HiGHS leaves out, or makes without naming the line."""

import re
from pathlib import Path

from mpidyk.errors import ConfigError
from mpidyk.files.faults import quoted
from mpidyk.files.text import read_text

ONLY_LINEAR = "only linear constraints on continuous variables can be read from a file"
SMALLEST = 1e-12
"""HiGHS drops matrix entries of at most this size, and cannot be set to keep them."""

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf|infinity)", re.I | re.A)
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_VALUED = ("COLUMNS", "RHS", "RANGES", *_QUADRATIC)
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
_FIXED_FIELDS = ((4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class MpsText:
    """A file's lines up to ENDATA, without comments."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: list[tuple[int, str, str]] = []
        """The number, the section and the text of each."""
        self.columns: set[str] = set()
        self.tiny_linear: dict[tuple[str, str], float] = {}
        """The entries that HiGHS will drop, by the names of row and column."""
        self.tiny_quadratic: dict[tuple[str, str], float] = {}
        self._rows: set[str] = set()
        self._products: set[tuple[str, str]] = set()
        text = read_text(path).replace("\u2212", "-").replace("\xa0", " ")
        section = ""
        for number, line in enumerate(text.split("\n"), 1):
            words = line.split()
            if not words or words[0].startswith("*") or line.startswith("#"):
                continue
            keyword = words[0].upper()
            if keyword in _REFUSED and len(words) <= 2 and not line[0].isspace():
                cause = f"has {_REFUSED[keyword]}; {ONLY_LINEAR}, so state them as nodes"
            elif keyword in _SECTIONS and (len(words) == 1 or _is_heading(line, keyword)):
                section, cause = keyword, None
            else:
                cause = self._note_entry(section, line, words)
            if cause:
                raise ConfigError(f"{path}, line {number}: {cause}")
            self.lines.append((number, section, line.rstrip()))
            if section == "ENDATA":
                return
        raise ConfigError(f"{path}: ends without ENDATA, so it may be cut short; copy it again")

    def fault(self, names: list[str], sections: list[str], message: str) -> ConfigError:
        """An error at the last line of these sections (or of any) that holds all the names."""
        words = set(" ".join(names).split())
        for number, section, line in reversed(self.lines):
            if words and section in (sections or _SECTIONS) and words <= set(line.split()):
                return ConfigError(f"{self.path}, line {number}: {message}")
        return ConfigError(f"{self.path}: {message}")

    def _note_entry(self, section: str, line: str, words: list[str]) -> str | None:
        """Take in a line of data, and give its fault if it has one."""
        if not section:
            return f"an MPS file begins with NAME or ROWS, not {quoted(line)}; put * before a note"
        if section == "ROWS":
            self._rows.add(line.strip()[1:].strip())
        elif section == "BOUNDS" and words[0].upper() in ("LO", "UP", "FX"):
            return _number_fault(section, words[-1])
        elif section in _VALUED and "'MARKER'" not in words:
            owner, *rest = _fields(line, words)
            if len(rest) not in (2, 4) or not (owner or section in ("RHS", "RANGES")):
                return f"{quoted(line)} is neither a section nor an entry of {section}; correct it"
            for name, value in zip(rest[::2], rest[1::2], strict=True):
                cause = _number_fault(section, value) or self._note(section, owner, name, value)
                if cause:
                    return cause
        return None

    def _note(self, section: str, owner: str, name: str, text: str) -> str | None:
        value = float(text.lower().replace("d", "e"))
        tiny = 0 < abs(value) <= SMALLEST
        if section in _QUADRATIC:
            pair = (owner, name) if section == "QMATRIX" or owner < name else (name, owner)
            if pair in self._products:
                return (
                    f"the product of {owner} and {name} is given again, which would add to it; "
                    "give it once (QUADOBJ holds one triangle, QMATRIX both)"
                )
            self._products.add(pair)
            if tiny:
                self.tiny_quadratic[owner, name] = self.tiny_quadratic[name, owner] = value
        elif name not in self._rows:
            return f"the row {quoted(name)} is not declared in ROWS; correct the name"
        elif section == "COLUMNS":
            self.columns.add(owner)
            if tiny:
                self.tiny_linear[name, owner] = value
        return None


def _is_heading(line: str, keyword: str) -> bool:
    return not line[0].isspace() and keyword in ("NAME", "OBJSENSE", "QSECTION")


def _fields(line: str, words: list[str]) -> list[str]:
    """A name, which may be left out, and then pairs of a name and a number."""
    # Names in the fixed format may hold spaces, so its columns are tried first.
    fixed = [line[start:stop].strip() for start, stop in _FIXED_FIELDS]
    if fixed[1] and _NUMBER.fullmatch(fixed[2]) and " ".join(fixed).split() == words:
        return fixed if fixed[3] or fixed[4] else fixed[:3]
    return words if len(words) % 2 else ["", *words]


def _number_fault(section: str, value: str) -> str | None:
    if _NUMBER.fullmatch(value):
        return None
    return f"{quoted(value)} stands where {section} needs a number; correct the line"
