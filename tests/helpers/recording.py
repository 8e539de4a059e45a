"""Captures of the simulated network, as its MSCs would write them."""

from contextlib import contextmanager
from itertools import count

import pytest

from msc.codec.endpoint import Endpoint
from msc.transport import pcap
from tests.helpers.simulation import Network
from vgcs_lab.audit.run import AuditRun


@contextmanager
def recording(is_far=False):
    """Record the packets of each network that is created in this context, in its `packets`.

    With `is_far`, a BSS's messages are recorded when it sends them, before the MSC receives them.
    """
    connect, ports = Network.connect, count(10_000)

    def tapped(net, client):
        def tap_for(is_wanted):
            def tap(is_outgoing, message):
                if way := is_wanted.get(is_outgoing):
                    packets.append(pcap.record(net.now, way.packet(message)))

            return tap

        packets = vars(net).setdefault("packets", [])
        connect(net, client)
        ends = Endpoint("127.0.0.1", 10_000 + next(ports) % 50_000), Endpoint("127.0.0.1", 2905)
        inward, outward = pcap.Direction(*ends), pcap.Direction(*reversed(ends))
        up, down = net.wires[-2:]
        down.tap = tap_for({True: outward} | ({} if is_far else {False: inward}))
        up.tap = tap_for({True: inward}) if is_far else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Network, "connect", tapped)
        yield


def saved(net, path):
    path.write_bytes(pcap.FILE_HEADER + b"".join(net.packets))
    return path


def findings(path, config=None):
    return [result for result in AuditRun(path, config).results() if result.whose]


def told(results):
    return "\n".join(f"{r.verdict} {r.case}\n{r.detail}\n{r.ladder}" for r in results)
