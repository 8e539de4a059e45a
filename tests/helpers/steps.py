"""Octets and first steps that the rule tests share. Of the BSSs, only yard lacks priority."""

from msc.codec import bssmap, gcc, layer3, rr
from msc.codec.base import Priority
from msc.codec.identity import CallReference, Cell
from tests.helpers.scripted import IMSI, PRIORITY

NORMAL, PRIVILEGED, EMERGENCY = Priority
GROUP = CallReference(200)
FREE, SEIZED_PLAIN = "0004 4c 040109", "0004 4d 040109"
REQUEST_PLAIN, ACKNOWLEDGE_PLAIN = "0001 1f", "0001 27"
RELEASED_PLAIN, RESET_COMMAND = "0004 4a 040109", "0001 65"


def seized(priority, emergency=False):
    return f"{6 + emergency:04x} 4d 040109 6a{priority:02x}" + "6b" * emergency


def acknowledge(priority):
    return "0004 27 6a02 6b" if priority is EMERGENCY else f"0003 27 6a{priority:02x}"


def reject(cause, current, rejected):
    return f"0008 4b 0401{cause:02x} 6a{current:02x} 6a{rejected:02x}"


def released(priority):
    return f"0006 4a 040109 6a{priority:02x}"


def termination(cause, ti=8):
    return f"010004 {ti:x}034 01{cause | 0x80:02x}"


def termination_reject(cause):
    return f"010004 8036 01{cause | 0x80:02x}"


def indication(name):
    return layer3.encode(rr.TalkerIndication(identity=IMSI.get(name, name)))


def request(bss, name, priority):
    return bssmap.UplinkRequest(priority=priority, cell=bss.cells[0], layer3=indication(name))


def confirmation(bss, name):
    return bssmap.UplinkRequestConfirmation(
        cell=Cell(None, bss.cells[0].ci), layer3=indication(name)
    )


def immediate(name, priority=NORMAL, group=GROUP, **fields):
    return gcc.ImmediateSetup(
        identity=IMSI.get(name, name), priority=priority, group=group, **fields
    )


def told(bench, sender, aware, plain):
    """Expect the message at every BSS but the sender, in the form that the BSS understands."""
    for bss in bench.all:
        if bss is not sender:
            bss.control.expect(plain if bss is bench.yard else aware)


def join(bench, aware, plain, features=PRIORITY):
    for bss in bench.all:
        bss.accept(0 if bss is bench.yard else features).expect(
            plain if bss is bench.yard else aware
        )
        bss.assign()


def network_call(bench):
    bench.operator.start_call(200)
    join(bench, FREE, FREE)


def calling(bench, name="driver", priority=NORMAL, features=PRIORITY):
    """Start a call from north, up to CONNECT and the caller's ASSIGNMENT REQUEST."""
    line = bench.north.open(immediate(name, priority))
    line.expect(bssmap.CommonId)
    join(bench, seized(priority, priority is EMERGENCY), SEIZED_PLAIN, features)
    line.expect(gcc.Connect)
    return line


def subscriber_call(bench, name="driver", priority=NORMAL, features=PRIORITY):
    """Start a call from north, until the caller talks on the group channel."""
    line = calling(bench, name, priority, features)
    line.expect(bssmap.AssignmentRequest)
    line.send("0001 02").cleared()
    bench.north.control.expect(gcc.SetParameter)


def take(bench, bss, name, priority=NORMAL):
    """Send an UPLINK REQUEST that names its talker, and expect it to be granted."""
    is_plain = bss is bench.yard
    bss.control.send(request(bss, name, None if is_plain else priority))
    parameters = bss.control.expect(
        ACKNOWLEDGE_PLAIN if is_plain else acknowledge(priority), gcc.SetParameter
    )
    told(bench, bss, seized(priority, priority is EMERGENCY), SEIZED_PLAIN)
    return parameters


def let_go(bench, bss, priority=NORMAL):
    bss.control.send(RELEASED_PLAIN if bss is bench.yard else released(priority))
    told(bench, bss, FREE, FREE)


def all_cleared(bench):
    for bss in bench.all:
        bss.call_cleared()
    assert not bench.msc.calls and not bench.msc.stack.sccp.count()
