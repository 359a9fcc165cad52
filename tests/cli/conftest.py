from typing import NamedTuple

import pytest
import wedge

from mpidyk.cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, which holds wedge.toml."""
    here = tmp_path / "a folder"
    here.mkdir()
    wedge.write(here)
    monkeypatch.chdir(here)
    return here


@pytest.fixture
def cli(folder, capsys):
    """Run the command line in this process."""

    def run(*arguments):
        return Outcome(main(arguments), *capsys.readouterr())

    return run
