"""Circuits: a configured range, blocking, and the reset of one (TS 48.008 §3.1.2, §3.1.4.2)."""

import pytest

from msc.anchor.bss.circuits import Circuits
from msc.codec import bssmap, gcc
from msc.codec.bssmap_ie import Features
from msc.codec.identity import Cell
from tests.helpers.steps import FREE, immediate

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


@pytest.mark.parametrize(
    ("octets", "answers"),
    [
        ("0007 40 010009 040107", ["0004 48 010009"]),
        ("0004 42 010009", ["0004 48 010009"]),
        ("0007 34 010009 040107", ["0004 48 010009"]),
        ("0004 41 010009", ["0004 48 010009"]),
        ("0004 48 010009", []),
        ("000b 44 040107 010003 1e020207", ["0008 48 010003 1e020206", "0008 45 010003 1e020201"]),
        ("0008 46 010003 1e020207", ["0008 48 010003 1e020206", "0008 47 010003 1e020201"]),
    ],
)
def test_a_circuit_that_we_do_not_have_is_reported_as_unequipped(bench, octets, answers):
    bench.north.unitdata.send(octets)
    for answer in answers:
        bench.north.unitdata.expect(answer)
    assert not bench.msc.bsss["north"].bearers.circuits.blocked - {3}


RESET_CIRCUIT = "0007 34 010001 040120"


def release_abnormally(bench):
    assert start(bench) == 1
    bench.north.resources[101].connection.release("the test says so")
    bench.north.unitdata.expect(RESET_CIRCUIT)
    bench.north.control.cleared()


@pytest.mark.parametrize("answer", ["0004 35 010001", "0004 30 040120"])
def test_a_circuit_is_reset_when_its_connection_ends_without_clear_complete(bench, answer):
    release_abnormally(bench)
    assert calls(bench, 3) == [2, 3, 2]
    bench.north.unitdata.send(answer)
    if answer.startswith("0004 30"):
        bench.north.unitdata.expect("0001 31")
    assert calls(bench, 3) == [3, 2, 1]
    bench.net.advance(30)


def test_an_unanswered_reset_circuit_is_sent_three_times(bench):
    release_abnormally(bench)
    bench.net.advance(30)
    bench.north.unitdata.expect(RESET_CIRCUIT, RESET_CIRCUIT)
    assert calls(bench, 3) == [2, 3, 1]


RESULT = "1c 0b03010801 05050100010065"


@pytest.mark.settings(
    {"group.200.cells": ["1-101"], "bss.north.circuits": "1-3"}
    | {"bss.north.circuit_allocation": "bss"}
)
class TestCircuitsOfTheBss:
    def requested(self, bench):
        bench.operator.start_call(200)
        bench.north.accept().expect(FREE)
        bench.north.resources[101] = line = bench.north.next_line()
        line.expect("0016 07 0b03010801 3301 05050100010065 37050000191000")
        return line

    def in_use(self, bench):
        return sorted(bench.msc.bsss["north"].bearers.by_circuit)

    def test_the_msc_uses_the_circuit_in_the_answer_until_its_clear_command(self, bench):
        self.requested(bench).send(f"0010 {RESULT} 010002")
        assert self.in_use(bench) == [2]
        bench.operator.end_call(200)
        assert self.in_use(bench) == []
        bench.north.call_cleared()

    def test_an_unknown_circuit_is_changed(self, bench):
        line = self.requested(bench).send(f"0010 {RESULT} 010009")
        bench.north.unitdata.expect("0004 48 010009")
        line.expect("0004 4e 040122")
        line.send("0004 4f 010003")
        bench.net.advance(9)
        assert self.in_use(bench) == [3]

    def test_the_cell_is_set_up_again_if_the_bss_does_not_change_it(self, bench):
        line = self.requested(bench).send(f"0010 {RESULT} 010009")
        bench.north.unitdata.expect("0004 48 010009")
        bench.net.advance(10)
        line.expect("0004 4e 040122")
        line.cleared()
        bench.north.next_line().expect(bssmap.VgcsAssignmentRequest)
        bench.north.control.expect(FREE)
        assert "CHANGE CIRCUIT" in bench.net.found("cell.down")[0]["reason"]

    def test_a_channel_without_a_circuit_fails_its_cell(self, bench):
        self.requested(bench).send(f"000d {RESULT}").cleared()
        assert "names none" in bench.net.found("cell.down")[0]["reason"]

    def test_a_cell_without_a_channel_needs_none(self, bench):
        line = self.requested(bench).send(f"0012 {RESULT} 2198 010002")
        line.send(f"000f {RESULT} 2100")
        assert self.in_use(bench) == [] and not bench.net.found("cell.down")

    def changing(self, bench):
        caller = bench.north.open(immediate("driver"))
        bench.north.accept().expect(bssmap.UplinkSeizedCommand)
        bench.north.next_line().send(f"0010 {RESULT} 010002").expect(bssmap.VgcsAssignmentRequest)
        caller.expect(bssmap.CommonId, gcc.Connect, "0010 01 0b03010801 37050000191000 35 6a00")
        caller.send("0004 02 010002").expect("0004 4e 040150")
        return caller

    def test_a_handover_postpones_the_change_until_it_has_failed(self, bench):
        caller = self.changing(bench)
        bench.net.advance(5)
        caller.send("000b 11 04010c 1a050100010065").expect(gcc.SetParameter)
        new = bench.north.next_line()
        bench.net.advance(9)
        new.expect(bssmap.HandoverRequest)
        new.send("0004 16 040121").cleared()
        caller.expect("0004 4e 040150")

    def test_a_caller_that_is_given_a_circuit_in_use_gets_another(self, bench):
        caller = self.changing(bench)
        caller.send("0004 4f 010001")
        bench.net.advance(1)
        caller.expect(gcc.SetParameter)
        assert self.in_use(bench) == [1, 2]


@pytest.mark.settings({"group.200.cells": ["1-101"]})
@pytest.mark.parametrize(
    ("results", "is_up"),
    [
        ([f"000d {RESULT}"], False),
        ([f"000f {RESULT} 2100"], True),
        ([f"000f {RESULT} 2100", f"000f {RESULT} 2198"], False),
        ([f"0015 {RESULT} 7c06 7f000001 0fa0", f"000f {RESULT} 2198"], True),
    ],
)
def test_a_channel_without_an_rtp_address_fails_its_cell(bench, monkeypatch, results, is_up):
    monkeypatch.setattr("msc.anchor.call.voice.Bridge.has_sockets", True)
    bench.operator.start_call(200)
    bench.north.accept().expect(FREE)
    line = bench.north.next_line()
    line.expect(bssmap.VgcsAssignmentRequest)
    for octets in results:
        line.send(octets)
    reasons = [event["reason"] for event in bench.net.found("cell.down")]
    missing = "the BSS's VGCS/VBS ASSIGNMENT RESULT has no AoIP Transport Layer Address"
    assert reasons == [missing] * (not is_up)
    if not is_up:
        line.cleared()
    if len(results) > 1 and not is_up:  # The call had been established, and has lost its last cell.
        bench.north.control.cleared()


@pytest.mark.settings({"group.200.cells": ["1-101", "1-102"], "timers.repeat": 0})
@pytest.mark.parametrize("reported", [(102,), (101, 102)])
@pytest.mark.parametrize("has_result", [False, True])
def test_shared_cells_that_get_no_rtp_address_fail(bench, monkeypatch, reported, has_result):
    monkeypatch.setattr("msc.anchor.call.voice.Bridge.has_sockets", True)
    bench.operator.start_call(200)
    bench.north.accept(Features.LINK_SHARING).expect(FREE)
    line = bench.north.next_line()
    line.expect(bssmap.VgcsAssignmentRequest)
    status = bssmap.VgcsAssignmentStatus(established=tuple(Cell(1, ci) for ci in reported))
    line.send(status)
    bench.net.advance(5)
    line.send(status)
    if has_result:
        line.send(f"0015 {RESULT} 7c06 7f000001 0fa0")
    bench.net.advance(bench.net.config.timers.assignment - 5)
    reasons = [event["reason"] for event in bench.net.found("cell.down")]
    missing = "the BSS has named no RTP address or circuit for its channels"
    assert reasons == [missing] * 2 * (not has_result)
    if not has_result:
        line.cleared()
        bench.north.control.cleared()
