"""Valid messages of every layer, which the fuzz tests damage."""

from functools import cache

import pytest

from msc.codec import m3ua, sccp
from msc.codec.base import Priority
from tests.helpers.simulation import Network, Wire, configured
from tests.helpers.vectors import MORE, VECTORS


def story(net):
    """Play a call through relays that uses most messages. Yield after each step."""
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
