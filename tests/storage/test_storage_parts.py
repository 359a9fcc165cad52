"""The parts of storage that need no solver."""

import errno
import fcntl
import itertools

import h5py
import numpy as np
import pytest

from mpidyk.job import cadence
from mpidyk.storage import lock, packing, trace
from mpidyk.storage.disk import new_hdf5
from mpidyk.storage.writing import write_flat


def round_trip(path, states, wanted):
    with new_hdf5(path) as file:
        packing.pack(file, states)
    with h5py.File(path) as file:
        return packing.unpack(file, wanted), list(file)


@pytest.mark.parametrize("batch", [40, 1 << 20])
def test_packing_keeps_bits_types_and_layout(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(packing, "_BATCH_BYTES", batch)
    matrix = np.random.default_rng(0).normal(size=(5, 7))
    state = {
        "count": 2**100,
        "flag": True,
        "third": 1 / 3,
        "bound": -np.inf,
        "unknown": np.nan,
        "zero": -0.0,
        "odd": np.array([True, False, True]),
        "scalar": np.float64(0.1),
        "index": np.int32(7),
        "no axes": np.array(2.5),
        "empty": np.empty((0, 3)),
        "rows": matrix,
        "columns": np.asfortranarray(matrix),
        "view": matrix[::2, ::-3],
    }
    found, _ = round_trip(tmp_path / "f.h5", {9: {}, 4: state, 2: {"x": matrix}}, [4, 9])
    assert found[9] == {}
    assert list(found[4]) == list(state)
    for key, value in state.items():
        assert type(found[4][key]) is type(value)
        assert repr(found[4][key]) == repr(value)
        if isinstance(value, np.ndarray):
            assert found[4][key].tobytes() == value.tobytes()
            assert found[4][key].flags.writeable and found[4][key].flags.aligned
    assert found[4]["columns"].flags.f_contiguous and found[4]["rows"].flags.c_contiguous


def test_ten_thousand_nodes_take_two_datasets(tmp_path):
    states = {node: {"x": np.full(3, node), "z": np.zeros(2)} for node in range(10_000)}
    found, datasets = round_trip(tmp_path / "f.h5", states, [0, 9_999])
    assert len(datasets) == 2
    assert found[9_999]["x"].tolist() == [9_999] * 3


def test_packing_refuses_objects(tmp_path):
    with pytest.raises(TypeError, match="solver"):
        round_trip(tmp_path / "f.h5", {0: {"solver": object()}}, [])


@pytest.mark.parametrize("shape", [(11,), (4, 5), (3, 1, 4), (2, 3, 2, 3)])
def test_flat_ranges_fill_any_shape(tmp_path, shape):
    rng, values = np.random.default_rng(1), np.arange(float(np.prod(shape)))
    with h5py.File(tmp_path / "f.h5", "w") as file:
        for trial in range(20):
            dataset = file.create_dataset(str(trial), shape, float, fillvalue=-1)
            cuts = [0, *sorted(rng.integers(values.size, size=trial % 5)), values.size]
            for start, stop in itertools.pairwise(cuts):
                write_flat(dataset, start, values[start:stop])
            assert np.array_equal(dataset[()], values.reshape(shape))


def test_trace_keeps_few_rows_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "BLOCK_ROWS", 8)
    with trace.Trace(("cycle", "gap"), spill_to=tmp_path) as rows:
        for cycle in range(1, 101):
            rows.append({"cycle": cycle, "gap": 1 / cycle})
        assert max(len(block) for _, block in rows.blocks()) == 8
        assert rows.table({"cycle": 100, "gap": 0.0})["gap"][-1] == 0.01
        table = rows.table({"cycle": 101, "gap": 1 / 101})
        assert rows.count() == 100
    assert table["cycle"].dtype == np.int64
    assert np.array_equal(table["gap"], 1 / np.arange(1, 102))
    assert not list(tmp_path.iterdir())


def test_trace_that_cannot_spill_loses_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "BLOCK_ROWS", 8)
    rows = trace.Trace(("cycle",), spill_to=tmp_path / "gone")
    for cycle in range(20):
        rows.append({"cycle": cycle})
    assert "gone" in str(rows.failure)
    assert rows.table(None)["cycle"].tolist() == list(range(20))


def test_lock_admits_one_holder_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE", 0)
    first, second = lock.Lock(tmp_path / "a.lock"), lock.Lock(tmp_path / "a.lock")
    assert first.acquire()
    with pytest.raises(BlockingIOError):
        second.acquire()
    second.release()
    assert first.path.exists()
    first.release()
    assert second.acquire()
    second.release()
    assert not list(tmp_path.iterdir())


def test_lock_reports_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    held = lock.Lock(tmp_path / "a.lock")
    assert not held.acquire()
    held.release()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("cost", [0.001, 0.04, 2.0, 90.0])
def test_default_cadence_costs_under_two_percent_at_all_times(monkeypatch, cost):
    now, spent, saves = 0.0, 0.0, [0.0]
    monkeypatch.setattr(cadence.time, "monotonic", lambda: now)
    clock = cadence.Cadence(None)
    while now < 40_000:
        now += 1
        if clock.is_due() and clock.needs_estimate:
            clock.estimate(int(cost * 200e6))
        if clock.is_due():
            now, spent = now + cost, spent + cost
            clock.saved(cost)
            saves.append(now)
            assert spent < 0.02 * now
    assert max(np.diff(saves)) <= max(300, 100 * cost) + cost + 1
