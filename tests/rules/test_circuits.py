"""Circuits: a configured range, blocking, and the reset of one (TS 48.008 §3.1.2, §3.1.4.2)."""

import pytest

from msc.anchor.bss.circuits import Circuits
from msc.codec import bssmap
from tests.helpers.steps import FREE

pytestmark = pytest.mark.settings({"group.200.cells": ["1-101"], "bss.north.circuits": "1-3"})


def assigned(bench):
    bench.north.resources[101] = line = bench.north.next_line()
    request = line.expect(bssmap.VgcsAssignmentRequest)
    assert request.rtp is request.call_id is request.codecs is None
    bench.north.establish(101)
    return request.circuit


def start(bench):
    bench.operator.start_call(200)
    bench.north.accept().expect(FREE)
    return assigned(bench)


def calls(bench, count):
    circuits = []
    for _ in range(count):
        circuits.append(start(bench))
        bench.operator.end_call(200)
        bench.north.call_cleared()
    return circuits


def test_sixteen_calls_over_m3ua_stay_in_the_range(bench):
    assert calls(bench, 16) == [1, 2, 3] * 5 + [1]


def test_without_a_range_the_second_pcm_system_is_used_only_when_the_first_is_full():
    circuits = Circuits(None)
    for _ in range(100):
        circuits.release(code := circuits.allocate())
        assert 1 <= code <= 31
    assert sorted(circuits.allocate() for _ in range(32)) == [*range(1, 32), 33]


@pytest.mark.parametrize(
    ("block", "blocked", "left", "unblock", "unblocked"),
    [
        ("0007 40 010001 040107", "0004 41 010001", [2, 3], "0004 42 010001", "0004 43 010001"),
        (
            *("000b 44 040107 010001 1e020205", "0008 45 010001 1e020205", [2, 2]),
            *("0008 46 010001 1e020205", "0008 47 010001 1e020205"),
        ),
        ("0004 48 010001", None, [2, 3], "0007 34 010001 040120", "0004 35 010001"),
        ("0007 40 010001 040107", "0004 41 010001", [2, 3], "0004 30 040120", "0001 31"),
    ],
)
def test_a_blocked_circuit_is_not_assigned(bench, block, blocked, left, unblock, unblocked):
    bench.north.unitdata.send(block)
    if blocked:
        bench.north.unitdata.expect(blocked)
    assert calls(bench, 4) == left * 2
    bench.north.unitdata.send(unblock).expect(unblocked)
    assert calls(bench, 1) == [1]


def test_blocking_leaves_a_call_on_its_circuit(bench):
    assert start(bench) == 1
    bench.north.unitdata.send("0007 40 010001 040107").expect("0004 41 010001")
    assert bench.operator.show_call(200)["areas"][0]["cells"] == {"1-101": "up"}


@pytest.mark.parametrize(
    ("octets", "answer"),
    [("0007 34 010001 040120", "0004 35 010001"), ("0008 40 010001 040107 36", "0004 41 010001")],
)
def test_a_cell_that_loses_its_circuit_gets_another(bench, octets, answer):
    start(bench)
    bench.north.unitdata.send(octets).expect(answer)
    bench.north.resources[101].cleared()
    assert assigned(bench) == 2
    assert bench.operator.show_call(200)["areas"][0]["cells"] == {"1-101": "up"}


@pytest.mark.settings(
    {"group.200.cells": ["1-101"], "group.299.cells": ["1-101"], "bss.north.circuits": 7}
)
def test_a_circuit_is_free_only_once_its_connection_is_cleared(bench):
    start(bench)
    bench.operator.end_call(200)
    bench.north.control.cleared()
    bench.operator.start_call(299)
    bench.north.accept().expect(FREE)
    assert not bench.north.incoming
    bench.north.resources[101].cleared()
    bench.net.advance(1)
    assert assigned(bench) == 7
