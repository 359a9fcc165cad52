"""The ring that watches for lost hosts, on the loopback. tests/cluster has it on real networks."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpidyk.errors import ConfigError
from mpidyk.network.lifeline import Lifeline, host_timeout


def ring(hosts, aborts):
    items, barrier = [None] * len(hosts), threading.Barrier(len(hosts), timeout=20)

    def join(rank):
        def allgather(item):
            items[rank] = item
            barrier.wait()
            found = items.copy()
            barrier.wait()
            return found

        return Lifeline(rank, hosts, 60, allgather, aborts.append)

    with ThreadPoolExecutor(len(hosts)) as pool:
        return list(pool.map(join, range(len(hosts))))


def test_ranks_that_end_one_by_one_are_no_loss(capsys):
    aborts = []
    lines = ring(["same"] * 3, aborts)
    assert [len(line._links) for line in lines] == [2, 2, 2]
    for line in lines:
        line.close()
    assert not aborts and not capsys.readouterr().err


def test_a_firewall_gets_one_warning(capsys, monkeypatch):
    def refuse(*arguments):
        raise TimeoutError("timed out")

    monkeypatch.setattr("socket.create_connection", refuse)
    for line in ring(["same"] * 3, []):
        line.close()
    assert capsys.readouterr().err.count("a lost host may go unnoticed") == 1


@pytest.mark.parametrize("text", ["-1", "1.5", "soon", "9" * 20, "86401"])
def test_the_timeout_is_whole_seconds(text):
    assert [host_timeout(good) for good in (None, "", "0", "7")] == [60, 60, 0, 7]
    with pytest.raises(ConfigError, match="MPIDYK_HOST_TIMEOUT"):
        host_timeout(text)
