"""The far end of an MSC's link, which a test plays octet by octet."""

from msc.codec import m3ua, sccp
from msc.codec.m3ua import Tag, Type, listed, word
from msc.codec.sccp import Address
from msc.config.model import Link
from tests.helpers.simulation import Network, Wire, configured

MSC, NORTH, SOUTH = 185, 187, 188
RESET, RESET_ACK = bytes.fromhex("000430040120"), bytes.fromhex("000131")
# What osmo-bsc sent in the capture.
ASPUP = "0100030100000008"
REG_REQ = "010009010000002c02070024020a0008000000010006000800000000000b000800000001020b0008000000bb"
UDT_RESET = "090003070b0443b900fe0443bb00fe06000430040120"
ASPUP_ACK, ASPAC, ASPAC_ACK = "0100030400000008", "0100040100000008", "0100040300000008"
OVERRIDE = word(Tag.TRAFFIC_MODE, 1)


class RawPeer:
    """The far end of one link of a real MSC core."""

    def __init__(self, net=None, **link):
        self.net = net or Network(configured())
        self.msc = self.net.nodes.get("msc") or self.net.add_msc("msc")
        self.wire = Wire("msc", "raw")
        self.wire.back = Wire("raw", "msc")
        self.association = self.msc.stack.associate(Link(**link or {"listen": "1"}), self.wire)

    def take(self):
        frames = list(self.wire.queue)
        self.wire.queue.clear()
        return frames

    def send(self, frame):
        self.association.receive(bytes.fromhex(frame) if isinstance(frame, str) else frame)
        return self.take()

    def manage(self, kind, *parameters):
        return [m3ua.decode(f) for f in self.send(m3ua.encode(m3ua.Management(kind, parameters)))]

    def units(self, frames):
        return [
            sccp.decode(m.payload) for m in map(m3ua.decode, frames) if isinstance(m, m3ua.Data)
        ]

    def sccp(self, message, opc=NORTH):
        payload = bytes.fromhex(message) if isinstance(message, str) else sccp.encode(message)
        return self.units(self.send(m3ua.encode_data(opc, MSC, payload)))

    def wait(self, seconds):
        """Let time pass on a link that stays alive."""
        frames = []
        for _ in range(seconds):
            self.net.advance(1)
            frames += self.take() + self.send("0100030600000008")
        return [unit for unit in self.units(frames) if not isinstance(unit, sccp.Unitdata)]

    def discarded(self, words):
        return any(words in event["reason"] for event in self.net.found("message.discarded"))


def types(messages):
    return [getattr(message, "type", Type.DATA) for message in messages]


def attached():
    """North has attached, without a routing key."""
    raw = RawPeer()
    raw.send(ASPUP)
    raw.manage(Type.ASPAC)
    assert [unit.data for unit in raw.sccp(UDT_RESET)] == [RESET_ACK]
    return raw


def request(source=5, data=None):
    return sccp.ConnectionRequest(source=source, called=Address(MSC, 254), data=data)


def octets(*texts):
    return [bytes.fromhex(text) for text in texts]


def reset(raw, opc=NORTH, context=None):
    """The answers to a RESET."""
    frames = raw.send(m3ua.encode_data(opc, MSC, bytes.fromhex(UDT_RESET), context))
    return list(map(m3ua.decode, frames))


def standby(net, **link):
    raw = RawPeer(net, listen="1", **link)
    raw.send(ASPUP)
    return raw


def activate(raw, context=None, *mode):
    request = m3ua.Management(Type.ASPAC, mode + listed(Tag.ROUTING_CONTEXT, context))
    return payloads(raw.send(m3ua.encode(request)))


def link(net, context=None, *mode, peer=None, **keys):
    raw = standby(net, **keys)
    activate(raw, context, *mode)
    if peer:
        reset(raw, peer, context)
    return raw


def gateway(net, **keys):
    raw = RawPeer(net, connect="1", routing_context=10, **keys)
    raw.send(ASPUP_ACK)
    raw.send(ASPAC_ACK)
    return raw


def payloads(frames):
    return [m.payload for m in map(m3ua.decode, frames) if isinstance(m, m3ua.Data)]
