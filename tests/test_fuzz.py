"""Damaged input, for the decoders alone and for whole nodes in the middle of a call."""

from functools import cache
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msc.codec import m3ua, sccp
from msc.codec.base import Priority
from msc.events import NEVER
from tests.helpers import fuzz
from tests.helpers.damage import damaged
from tests.helpers.invariants import check_at_rest, wind_up
from tests.helpers.simulation import Network, Wire, configured
from tests.helpers.vectors import MORE, VECTORS

DECODERS = fuzz.decoders()


def story(net):
    """A call through relays that uses most messages, as steps."""
    east, west = net.operate("harbour"), net.operate("hills")
    yield east.call("driver", 200, information="9123")
    yield net.operate("central").talk("shunter", Priority.PRIVILEGED)
    yield west.talk("controller", Priority.EMERGENCY)
    yield west.reset("controller")
    yield west.release("controller")
    yield east.terminate("driver")


@cache
def samples():
    seen, send = set(), Wire.send
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Wire, "send", lambda wire, frame, _=0: (seen.add(frame), send(wire, frame)))
        net = Network(configured(base="relay.toml")).start_all()
        for _ in story(net):
            net.run()
    units = {m.payload for m in map(m3ua.decode, seen) if isinstance(m, m3ua.Data)}
    inner = {getattr(sccp.decode(unit), "data", None) or b"" for unit in units}
    inner |= {bytes.fromhex(text) for text in VECTORS | MORE}
    return sorted(
        seen | units | inner | {data[2:] for data in inner} | {data[3:] for data in inner}
    )


@settings(max_examples=1000)
@given(st.binary(max_size=64))
def test_arbitrary_octets_raise_only_the_codecs_error(data):
    fuzz.feed(DECODERS, data)


def test_damaged_and_cut_messages_raise_only_the_codecs_error():
    random = Random(1)
    assert len(samples()) > 200
    for sample in samples():
        for _ in range(15):
            fuzz.feed(DECODERS, damaged(sample, random))
        for end in range(len(sample)):
            fuzz.feed(DECODERS, sample[:end])


@pytest.mark.parametrize("seeds", [range(at, at + 60) for at in range(0, 240, 60)], ids=str)
def test_a_damaged_copy_of_any_message_crashes_no_node_and_leaves_nothing_behind(seeds):
    config = configured(base="relay.toml")
    for seed in seeds:
        random, net = Random(seed), Network(config, NEVER).start_all()
        try:
            for _ in story(net):
                while wires := net.loaded:
                    wire = random.choice(wires)
                    if isinstance(frame := wire.queue[0], bytes) and random.random() < 0.1:
                        wire.receiver.receive(
                            damaged(frame, random, random.choice([0, 32, 39, 39]))
                        )
                    wire.deliver()
        except Exception as error:
            if type(error).__name__ != "OperationError":  # The story may have been derailed.
                raise AssertionError(f"seed {seed}") from error
        for name in list(net.nodes)[1:]:
            net.cut(name)
        net.run()
        for name in list(net.nodes)[1:]:
            net.connect(name)
        net.advance(40)
        check_at_rest(net)
        wind_up(net)
