"""The cache of compiled kernels is an aid, never a need or a danger."""

import importlib.util
import os
import sys
import tempfile

import pytest
from numba.core.registry import cpu_target

SOURCE = """
from mpidyk.compiled import compiled

@compiled("f8(f8)")
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "loops.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        assert module.double(1.5) == 3.0
        return module.double

    return load


def test_each_type_of_cpu_has_its_own_index(load, tmp_path, monkeypatch):
    assert not load().stats.cache_hits
    assert load().stats.cache_hits
    codegen = type(cpu_target.target_context.codegen())
    monkeypatch.setattr(codegen, "magic_tuple", lambda self: ("another", "cpu", ""))
    assert not load().stats.cache_hits
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.1.nbc"))) == 2


@pytest.mark.parametrize("call", [(tempfile, "TemporaryFile"), (os, "replace")])
def test_nothing_can_be_written(load, tmp_path, monkeypatch, call):
    def refuse(*args, **options):
        raise OSError("read-only, or full")

    monkeypatch.setattr(*call, refuse)
    load()
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_damaged_cache_is_passed_over(load, tmp_path):
    load()
    next(tmp_path.rglob("*.nbc")).write_bytes(b"\0")
    assert not load().stats.cache_hits
