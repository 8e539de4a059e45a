"""Gives each state machine below the call logic each of its inputs, in each of its states.

A table has a row for each state and a column for each input. A cell names the next state, and
after a slash what is sent. "-" means that nothing changes and nothing is sent, and "-/ERR" that
nothing changes and the input is only answered.
"""

from copy import copy
from types import SimpleNamespace

import pytest

from msc.codec import bssap, bssmap, ipa, m3ua, sccp, tcap
from msc.codec import map as map_codec
from msc.codec.m3ua import Tag, Type, word, words
from msc.sigtran.faults import Fault
from msc.sigtran.tcap import Dialogue, MapPeer
from msc.timers import BATCH_SIZE
from tests.helpers.raw_peer import (
    ASPUP,
    MSC,
    NORTH,
    OVERRIDE,
    REG_REQ,
    SOUTH,
    UDT_RESET,
    RawPeer,
    activate,
    attached,
    link,
    reset,
    standby,
)
from tests.helpers.simulation import Network, configured


def table(text):
    """Parametrize a test with each cell. A blank line starts another set of columns."""
    cells = []
    for block in text.strip().split("\n\n"):
        inputs, *rows = (line.split() for line in block.splitlines())
        cells += [(row[0], *cell) for row in rows for cell in zip(inputs, row[1:], strict=True)]
    return pytest.mark.parametrize(("state", "given", "expected"), cells)


def snapshot(net, machine):
    names = getattr(machine, "__dict__", None) or machine.__slots__
    values = {name: getattr(machine, name) for name in names if name != "_heartbeat_state"}
    values = {k: copy(v) if isinstance(v, dict | list | set) else v for k, v in values.items()}
    timers = [dict(queue) for queue in net.timers["msc"]._queues.values() if queue]
    return values, timers, dict(net.nodes["msc"].stack.router.routes)


def check(net, machine, state, expected, act, sent, is_message=True):
    """Check one cell. `sent` takes the names of what has been sent since its last call."""
    assert machine.state.name == state
    sent()
    net.events.clear()
    before = snapshot(net, machine)
    act()
    after, _, answers = expected.partition("/")
    assert ",".join(sent()) == answers
    if after != "-":
        assert machine.state.name == after
        return
    assert snapshot(net, machine) == before
    if is_message and answers in ("", "ERR"):
        assert net.found("message.ignored") + net.found("message.discarded")


def give(raw, payload, peer=NORTH):
    raw.association.receive(m3ua.encode_data(peer, MSC, payload))


def unitdata(data, ssn=254):
    ends = {"called": sccp.Address(MSC, ssn), "calling": sccp.Address(NORTH, ssn)}
    return sccp.encode(sccp.Unitdata(data=data, **ends))


SHORT = {
    sccp.ConnectionRequest: "CR",
    sccp.Released: "RLSD",
    sccp.ReleaseComplete: "RLC",
    sccp.DataForm1: "DT1",
    bssmap.Reset: "RESET",
    bssmap.ResetAcknowledge: "ACK",
    bssmap.ClearCommand: "COMMAND",
    bssmap.ClearComplete: "COMPLETE",
}


def sent_bssap(raw):
    units = raw.units(raw.take())
    messages = [bssap.decode(u.data) if getattr(u, "data", None) else u for u in units]
    return [SHORT[type(message)] for message in messages]


def user(got):
    return SimpleNamespace(
        on_data=got.append,
        on_message=lambda message: not got.append(message),
        on_closed=lambda reason: None,
    )


@table("""
                       RESET                ACK  reachable              unreachable
DOWN                   CLEARING_BEFORE_ACK  -    CLEARING_BEFORE_RESET  DOWN
CLEARING_BEFORE_RESET  CLEARING_BEFORE_ACK  -    -                      DOWN
RESET_SENT             UP/ACK               UP   RESET_SENT/RESET       DOWN
CLEARING_BEFORE_ACK    CLEARING_BEFORE_ACK  -    -                      DOWN
UP                     CLEARING_BEFORE_ACK  -    -                      DOWN

                       start
DOWN                   CLEARING_BEFORE_RESET
CLEARING_BEFORE_RESET  CLEARING_BEFORE_RESET
RESET_SENT             RESET_SENT/RESET
CLEARING_BEFORE_ACK    CLEARING_BEFORE_RESET
UP                     CLEARING_BEFORE_RESET
""")
def test_reset(state, given, expected):
    raw = attached()
    bss = raw.msc.bsss["north"]
    for _ in range(0 if state == "RESET_SENT" else 2 * BATCH_SIZE):  # Clearing takes two turns.
        raw.msc.stack.sccp.open(NORTH)
    inputs = {
        "RESET": lambda: give(raw, bytes.fromhex(UDT_RESET)),
        "ACK": lambda: give(raw, unitdata(bytes.fromhex("000131"))),
        "reachable": bss.on_reachable,
        "unreachable": lambda: bss.on_unreachable("a test"),
        "start": lambda: bss.reset("a test"),
    }
    if state != "UP":
        inputs[{"DOWN": "unreachable", "CLEARING_BEFORE_ACK": "RESET"}.get(state, "start")]()
    act, machine = inputs[given], bss.reset_procedure
    check(raw.net, machine, state, expected, act, lambda: sent_bssap(raw), given.isupper())
    assert bss.is_up == (machine.state.name == "UP")


@table("""
           CC      CREF    DT1        IT    RLSD        RLC     ERR     RSR
IDLE       -       -       -          -     -           -       -       -
REQUESTED  OPEN    CLOSED  REQUESTED  -     CLOSED/RLC  -       CLOSED  -
OPEN       -       -       OPEN       OPEN  CLOSED/RLC  -       CLOSED  -
RELEASING  -       -       -          -     CLOSED/RLC  CLOSED  CLOSED  -
LOST       -/RLSD  -       -          -/RLSD  -/RLC     -       -       -
CLOSED     -/RLSD  -       -          -/RLSD  -/RLC     -       -       -

           segment    foreign_RLSD  foreign_RLC  foreign_IT      send       release
IDLE       -          -             -            -               IDLE       CLOSED
REQUESTED  REQUESTED  CLOSED/RLC    -            -               REQUESTED  CLOSED
OPEN       OPEN       -             -            RELEASING/RLSD  OPEN/DT1   RELEASING/RLSD
RELEASING  -          -             -            -               -          -
LOST       -          -/RLC         -            -/RLSD          -          -
CLOSED     -          -/RLC         -            -/RLSD          -          -
""")
def test_sccp_connection(state, given, expected):
    raw, got = attached(), []
    endpoint = raw.msc.stack.sccp
    for _ in range(2 * BATCH_SIZE):
        endpoint.open(NORTH)
    connection = endpoint.open(NORTH)
    connection.user = user(got)
    to = {"destination": connection.local}
    ends = to | {"source": 8 if given.startswith("foreign") else 9}
    if state != "IDLE":
        connection.request(254, b"x")
    if state not in ("IDLE", "REQUESTED"):
        raw.sccp(sccp.ConnectionConfirm(source=9, **to))
    if state == "LOST":
        endpoint.drop_all(NORTH, "a test")
    elif state in ("RELEASING", "CLOSED"):
        (connection.drop if state == "CLOSED" else connection.release)("a test")
    endpoint.tick += 1
    message = {
        "CC": sccp.ConnectionConfirm(**ends),
        "CREF": sccp.ConnectionRefused(**to),
        "DT1": sccp.DataForm1(data=b"x", **to),
        "segment": sccp.DataForm1(data=b"x", more=1, **to),
        "IT": sccp.InactivityTest(**ends),
        "RLSD": sccp.Released(**ends),
        "RLC": sccp.ReleaseComplete(**ends),
        "ERR": sccp.ProtocolError(cause=0, **to),
        "RSR": sccp.ResetRequest(cause=0, **ends),
    }.get(given.removeprefix("foreign_"))
    act = {"send": lambda: connection.send(b"x"), "release": lambda: connection.release("a test")}
    act = act.get(given, lambda: give(raw, sccp.encode(message)))

    def sent():
        return [SHORT[type(unit)] for unit in raw.units(raw.take())]

    check(raw.net, connection, state, expected, act, sent, given != "release")
    assert got == [b"x"] * ((state, given) == ("OPEN", "DT1"))


def open_connection(raw, got):
    connection = raw.msc.bsss["north"].connect(bssmap.ClearRequest(cause=1), user(got))
    raw.sccp(sccp.ConnectionConfirm(destination=connection.connection.local, source=9))
    return connection


@table("""
                     REQUEST  COMPLETE       RLSD          clear
IN_USE               IN_USE   IN_USE         RELEASED/RLC  CLEAR_COMMAND_SENT/COMMAND
CLEAR_COMMAND_SENT   -        RELEASED/RLSD  RELEASED/RLC  -
CLEAR_COMPLETE_SENT  -        -              RELEASED/RLC  -
RELEASED             -        -              RELEASED/RLC  -

                     cleared                       timeout
IN_USE               CLEAR_COMPLETE_SENT/COMPLETE  IN_USE
CLEAR_COMMAND_SENT   -                             RELEASED/RLSD
CLEAR_COMPLETE_SENT  -                             RELEASED/RLSD
RELEASED             -                             RELEASED/RLSD
""")
def test_clearing(state, given, expected):
    raw, got = attached(), []
    connection = open_connection(raw, got)
    local = connection.connection.local
    {
        "CLEAR_COMMAND_SENT": connection.clear,
        "CLEAR_COMPLETE_SENT": connection.cleared,
        "RELEASED": lambda: connection.connection.release("a test"),
    }.get(state, str)()
    act = {
        "REQUEST": lambda: give(raw, sccp.encode_dt1(local, bytes.fromhex("000422040101"))),
        "COMPLETE": lambda: give(raw, sccp.encode_dt1(local, bytes.fromhex("000121"))),
        "RLSD": lambda: give(raw, sccp.encode(sccp.Released(destination=local, source=9))),
        "clear": connection.clear,
        "cleared": connection.cleared,
        "timeout": lambda: raw.net.advance(10),
    }[given]
    check(raw.net, connection, state, expected, act, lambda: sent_bssap(raw), given.isupper())
    assert len(got) == (state == "IN_USE" and given in ("REQUEST", "COMPLETE"))


STATUS = {0x10002: "INACTIVE", 0x10003: "ACTIVE", 0x10004: "PENDING", 0x20002: "ALTERNATE"}


def sent_management(raw):
    """The names of the messages. NTFY is named by its status, and DATA and DAVA are left out."""
    messages = [m for m in map(m3ua.decode, raw.take()) if isinstance(m, m3ua.Management)]
    return [
        STATUS[words(m.parameters, Tag.STATUS)[0]] if m.type is Type.NTFY else m.type.name
        for m in messages
        if m.type is not Type.DAVA
    ]


def manage(raw, kind, *parameters):
    raw.association.receive(m3ua.encode(m3ua.Management(Type[kind], parameters)))


@table("""
          ASPUP                        ASPDN           ASPAC
DOWN      INACTIVE/ASPUP_ACK,INACTIVE  -/ASPDN_ACK     -/ERR
INACTIVE  INACTIVE/ASPUP_ACK,INACTIVE  DOWN/ASPDN_ACK  ACTIVE/ASPAC_ACK,ACTIVE
ACTIVE    INACTIVE/ASPUP_ACK,INACTIVE  DOWN/ASPDN_ACK  ACTIVE/ASPAC_ACK,ACTIVE

          ASPIA                        REG_REQ                    DEREG_REQ
DOWN      -/ERR                        -/ERR                      -/ERR
INACTIVE  INACTIVE/ASPIA_ACK           INACTIVE/REG_RSP,INACTIVE  -/DEREG_RSP
ACTIVE    INACTIVE/ASPIA_ACK,INACTIVE  ACTIVE/REG_RSP,INACTIVE    -/DEREG_RSP

          ASPUP_ACK  ASPAC_ACK  half_bad_REG_REQ  NTFY      DATA
DOWN      -/ERR      -/ERR      -/ERR             -         -/ERR
INACTIVE  -/ERR      -/ERR      -/ERR             -         -/ERR
ACTIVE    -/ERR      -/ERR      -/ERR             INACTIVE/INACTIVE  ACTIVE
""")
def test_the_peers_asp(state, given, expected):
    raw = RawPeer(listen="1", routing_context=10)
    for kind in ["ASPUP", "ASPAC"][: ["DOWN", "INACTIVE", "ACTIVE"].index(state)]:
        manage(raw, kind)
    (key,) = m3ua.decode(bytes.fromhex(REG_REQ)).parameters
    parameters = {
        "REG_REQ": [key],
        "half_bad_REG_REQ": [key, (Tag.ROUTING_KEY, b"")],
        "DEREG_REQ": [word(Tag.ROUTING_CONTEXT, 99)],
        "NTFY": [word(Tag.STATUS, 0x20002)],
    }.get(given, [])

    def act():
        if given == "DATA":
            give(raw, bytes.fromhex(UDT_RESET))
        else:
            manage(raw, given.removeprefix("half_bad_"), *parameters)

    check(raw.net, raw.association.responder, state, expected, act, lambda: sent_management(raw))


@table("""
              ASPUP_ACK             REG_RSP           ASPAC_ACK  DEREG_RSP  ASPDN_ACK
DOWN          -                     -                 -          -          -
ASPUP_SENT    REG_REQ_SENT/REG_REQ  -                 -          -          -
REG_REQ_SENT  -                     ASPAC_SENT/ASPAC  -          -          REG_REQ_SENT/close
ASPAC_SENT    -                     -                 ACTIVE     -          ASPAC_SENT/close
ASPAC_DUE     -                     -                 -          -          ASPAC_DUE/close
INACTIVE      -                     -                 -          -          INACTIVE/close
ACTIVE        -                     -                 -          -          ACTIVE/close

              ASPIA_ACK  PENDING           ALTERNATE  T_ack
DOWN          -          -                 -          DOWN
ASPUP_SENT    -          -                 -          ASPUP_SENT/ASPUP
REG_REQ_SENT  -          -                 -          REG_REQ_SENT/REG_REQ
ASPAC_SENT    -          ASPAC_SENT        -          ASPAC_SENT/ASPAC
ASPAC_DUE     ASPAC_DUE  ASPAC_SENT/ASPAC  ASPAC_DUE  ASPAC_SENT/ASPAC
INACTIVE      -          ASPAC_SENT/ASPAC  -          INACTIVE
ACTIVE        ASPAC_DUE  -                 INACTIVE   ACTIVE
""")
def test_our_asp(state, given, expected):
    registers = state in ("ASPUP_SENT", "REG_REQ_SENT")
    raw, closes = RawPeer(connect="1", routing_context=None if registers else [10, 20]), []
    raw.wire.close = lambda reason: closes.append("close")
    result = m3ua.pack(word(Tag.REGISTRATION_STATUS, 0), word(Tag.ROUTING_CONTEXT, 10))
    special = {
        "REG_RSP": lambda: manage(raw, "REG_RSP", (Tag.REGISTRATION_RESULT, result)),
        "ASPIA_ACK": lambda: manage(raw, "ASPIA_ACK", word(Tag.ROUTING_CONTEXT, 10)),
        "PENDING": lambda: manage(raw, "NTFY", word(Tag.STATUS, 0x10004)),
        "ALTERNATE": lambda: manage(raw, "NTFY", word(Tag.STATUS, 0x20002)),
        "T_ack": lambda: raw.net.advance(2),
    }

    def play(name):
        special.get(name, lambda: manage(raw, name))()

    def sent():
        names = sent_management(raw) + closes
        closes.clear()
        return names

    for name in {
        "DOWN": ["T_ack"] * 5,
        "ASPUP_SENT": [],
        "REG_REQ_SENT": ["ASPUP_ACK"],
        "ASPAC_SENT": ["ASPUP_ACK"],
        "ASPAC_DUE": ["ASPUP_ACK", "ASPAC_ACK", "ASPIA_ACK"],
        "INACTIVE": ["ASPUP_ACK", "ASPAC_ACK", "ALTERNATE"],
        "ACTIVE": ["ASPUP_ACK", "ASPAC_ACK"],
    }[state]:
        play(name)
    check(raw.net, raw.association.requester, state, expected, lambda: play(given), sent)


@table("""
          comes_up  ASPAC   ASPIA    ASPDN    closes   timeout
INACTIVE  INACTIVE  ACTIVE  -        -        -        -
ACTIVE    ACTIVE    -       PENDING  PENDING  PENDING  -
PENDING   PENDING   ACTIVE  -        -        -        INACTIVE
""")
def test_what_a_standby_is_told_of_its_application_server(state, given, expected):
    net, keys = Network(configured()), {"routing_context": 10}
    first, second = standby(net, **keys), standby(net, **keys)
    if state != "INACTIVE":
        activate(first)
        reset(first, context=10)
    if state == "PENDING":
        manage(first, "ASPIA")
    assert ["INACTIVE", *sent_management(second)][-1] == state
    if given == "comes_up":
        second = RawPeer(net, listen="1", **keys)
        manage(second, "ASPUP")
        assert m3ua.decode(second.wire.queue.popleft()).type is Type.ASPUP_ACK
    elif given == "closes":
        first.association.closed("it was cut")
    elif given == "timeout":
        net.advance(2)
    else:
        manage(first, given)
    assert sent_management(second) == ([] if expected == "-" else [expected])


def test_an_asp_without_a_context_hears_active_once_it_can_be_no_other_bss():
    net = Network(configured())
    for peer in (NORTH, SOUTH, 189):
        assert RawPeer(net).send(ASPUP)[1].hex() == "0100000100000010000d000800010002"
        link(net, peer=peer)
    assert RawPeer(net).send(ASPUP)[1].hex() == "0100000100000010000d000800010003"


def test_a_second_asp_that_registers_an_active_key_hears_active():
    first = standby(net := Network(configured()))
    first.send(REG_REQ)
    activate(first, 0xBC, OVERRIDE)
    _, notify = standby(net).send(REG_REQ)
    assert notify.hex() == "0100000100000018000d00080001000300060008000000bc"


def test_refused_data_does_not_change_the_network_indicator_or_appearance():
    raw = attached()
    raw.send(m3ua.encode_data(NORTH, 1, b"x", None, 2, 9))
    raw.msc.bsss["north"].reset("a test")
    (sent,) = map(m3ua.decode, raw.take())
    assert (sent.network_indicator, sent.network_appearance) == (0, None)


@table("""
                     candidate            standby              heard  all_close            timeout
TESTING              TESTING              PENDING_AND_TESTING  ENDED  ENDED                ENDED
PENDING              PENDING_AND_TESTING  PENDING              ENDED  PENDING              ENDED
PENDING_AND_TESTING  PENDING_AND_TESTING  PENDING_AND_TESTING  ENDED  PENDING_AND_TESTING  ENDED
ENDED                ENDED                ENDED                ENDED  ENDED                ENDED
""")
def test_failover(state, given, expected):
    net = Network(configured())
    used = link(net, peer=NORTH)
    others = [link(net)] if "TESTING" in state else []
    others += [] if state == "TESTING" else [standby(net)]
    used.association.closed("it was cut")
    router = used.msc.stack.router
    failover = router.routes[NORTH]
    net.advance(2 if state == "ENDED" else 0)
    assert failover.state.name == state
    {
        "candidate": lambda: link(net),
        "standby": lambda: manage(standby(net), "ASPIA"),
        "heard": lambda: link(net, peer=NORTH),
        "all_close": lambda: [raw.association.closed("it was cut") for raw in others],
        "timeout": lambda: net.advance(5.1),
    }[given]()
    assert failover.state.name == expected
    assert (router.routes.get(NORTH) is failover) == (expected != "ENDED")


@table("""
                     ID_RESP            ID_ACK               SCCP         foreign_SCCP  PING
CONNECTED            IDENTIFIED/ID_ACK  ACTIVE_UNIDENTIFIED  ACTIVE/SCCP  -             -/PONG
IDENTIFIED           -/ID_ACK           ACTIVE/SCCP          ACTIVE/SCCP  ACTIVE/SCCP   -/PONG
ACTIVE_UNIDENTIFIED  ACTIVE/ID_ACK,SCCP  -                   ACTIVE/SCCP  -             -/PONG
ACTIVE               -/ID_ACK           -                    ACTIVE/SCCP  ACTIVE/SCCP   -/PONG

                     ID_GET     foreign_ID_RESP  unknown
CONNECTED            -/ID_RESP  -/ID_ACK         -
IDENTIFIED           -/ID_RESP  -/ID_ACK         -
ACTIVE_UNIDENTIFIED  -/ID_RESP  -/ID_ACK         -
ACTIVE               -/ID_RESP  -/ID_ACK         -
""")
def test_sccplite(state, given, expected):
    raw = RawPeer(listen="1", protocol="ipa")
    frames = {
        "ID_RESP": ipa.identity_response(ipa.UNIT_NAME, "south" if state == "ACTIVE" else "north"),
        "foreign_ID_RESP": ipa.identity_response(ipa.UNIT_NAME, "nobody"),
        "SCCP": ipa.encode(ipa.SCCP, bytes.fromhex(UDT_RESET)),
        "foreign_SCCP": ipa.encode(ipa.SCCP, bytes.fromhex(UDT_RESET.replace("bb00", "0100"))),
        "unknown": bytes.fromhex("0001fe09"),
    } | {name: ipa.control(ipa.Control[name]) for name in ("ID_ACK", "ID_GET", "PING")}
    first = {"IDENTIFIED": "ID_RESP", "ACTIVE_UNIDENTIFIED": "ID_ACK", "ACTIVE": "SCCP"}
    if state in first:
        raw.send(frames[first[state]])

    def sent():
        return [ipa.Control(f[3]).name if f[2] == ipa.CONTROL else "SCCP" for f in raw.take()]

    link = raw.association
    check(raw.net, link, state, expected, lambda: link.receive(frames[given]), sent)


OPERATION = map_codec.ForwardGroupCallSignalling()


def map_peer(raw, got):
    """Make the far end another MSC. `got` collects its operations and announcements."""
    owner = SimpleNamespace(on_operation=lambda op: not got.append(op), on_closed=str)
    return MapPeer(raw.msc.stack, NORTH, lambda dialogue: owner, got.append), owner


def begin():
    component = map_codec.encode(OPERATION, 1)
    package = tcap.Package("begin", b"\x09", None, (component,), map_codec.GROUP_CALL_CONTROL)
    return unitdata(tcap.encode(package), 8)


def sent_tcap(raw):
    return [tcap.decode(unit.data).kind for unit in raw.units(raw.take())]


@table("""
                     CONTINUE  END    ABORT  send                   end        abort
IDLE                 -         -      -      INITIATION_SENT/begin  ENDED      ENDED
INITIATION_SENT      ACTIVE    ENDED  ENDED  -                      ENDED      ENDED
INITIATION_RECEIVED  -         -      -      ACTIVE/continue        ENDED/end  ENDED/abort
ACTIVE               ACTIVE    ENDED  ENDED  ACTIVE/continue        ENDED/end  ENDED/abort
LOST                 -/abort   -      -      -                      ENDED      ENDED
ENDED                -/abort   -      -      -                      ENDED      ENDED
""")
def test_tcap_dialogue(state, given, expected):
    raw, got = attached(), []
    peer, owner = map_peer(raw, got)
    for number in range(2 * BATCH_SIZE):
        Dialogue(peer, bytes([number]))
    if state == "IDLE":
        Dialogue(peer, b"ours")
    elif state == "INITIATION_SENT":
        peer.begin(OPERATION, owner, 200)
    else:
        give(raw, begin())
    *_, dialogue = peer.dialogues.values()
    {
        "ACTIVE": lambda: dialogue.send(OPERATION),
        "LOST": lambda: peer.on_unreachable("a test"),
        "ENDED": dialogue.abort,
    }.get(state, str)()
    got.clear()

    def receive():
        source = b"\x09" if given == "CONTINUE" else None
        components = () if given == "ABORT" else (map_codec.encode(OPERATION, 2),)
        package = tcap.Package(given.lower(), source, dialogue.local, components)
        give(raw, unitdata(tcap.encode(package), 8))

    ours = {"send": lambda: dialogue.send(OPERATION), "end": dialogue.end, "abort": dialogue.abort}
    check(raw.net, dialogue, state, expected, ours.get(given, receive), lambda: sent_tcap(raw))
    assert len(got) == (given in ("CONTINUE", "END") and not expected.startswith("-"))


@pytest.mark.parametrize("waited", [0, 7], ids=["at once", "after the reset timer"])
def test_reset_acknowledge_as_a_first_message_is_answered_with_reset(waited):
    net = Network(configured())
    net.add_msc("msc")
    net.advance(waited)
    raw = link(net)
    give(raw, unitdata(bytes.fromhex("000131")))
    assert sent_bssap(raw) == ["RESET"] and not net.found("bss.up")


def test_an_msc_that_is_lost_again_is_not_announced():
    raw, got = attached(), []
    peer, _ = map_peer(raw, got)
    peer.batches.each(range(2 * BATCH_SIZE), str)
    peer.on_reachable()
    peer.on_unreachable("a test")
    raw.net.advance(0)
    assert got == []


def inject(raw, action, message, direction="send"):
    raw.msc.stack.faults.armed.append(Fault(action, message, direction))


def outlived(raw):
    return sum("outlived" in event["reason"] for event in raw.net.found("message.ignored"))


def test_a_delayed_reset_does_not_bring_up_a_bss_whose_link_has_gone():
    raw = attached()
    inject(raw, "delay", "RESET", "receive")
    reset(raw)
    raw.association.closed("it was cut")
    raw.net.advance(1)
    assert not raw.msc.bsss["north"].is_up and outlived(raw) == 1


def test_a_delayed_message_does_not_cross_a_reset():
    raw = attached()
    inject(raw, "delay", "BLOCK", "receive")
    give(raw, unitdata(bytes.fromhex("0007 40 010001 040120")))
    reset(raw)
    raw.net.advance(1)
    assert raw.take() == [] and outlived(raw) == 1


def test_a_duplicated_reset_is_acknowledged_twice():
    raw = attached()
    inject(raw, "duplicate", "RESET", "receive")
    assert len(reset(raw)) == 2


@pytest.mark.parametrize("action", ["delay", "duplicate"])
def test_a_fault_delivers_nothing_once_the_connection_has_gone(action):
    raw = attached()
    connection = open_connection(raw, [])
    connection.clear()
    inject(raw, action, "CLEAR COMPLETE", "receive")
    give(raw, sccp.encode_dt1(connection.connection.local, bytes.fromhex("000121")))
    connection.connection.drop("a test")
    raw.net.advance(1)
    assert outlived(raw) == 1


def test_a_delayed_first_message_still_opens_its_connection():
    raw = attached()
    inject(raw, "delay", "CLEAR REQUEST")
    connection = raw.msc.bsss["north"].connect(bssmap.ClearRequest(cause=1), user([]))
    connection.send(bssmap.ClearComplete())
    assert raw.take() == []
    raw.net.advance(1)
    (request,) = raw.units(raw.take())
    (second,) = raw.sccp(sccp.ConnectionConfirm(destination=request.source, source=9))
    assert (request.data.hex(), second.data.hex()) == ("000422040101", "000121")


@pytest.mark.parametrize(("action", "clears"), [("drop", False), ("delay", True)])
def test_a_connection_whose_first_message_never_goes_leaves_nothing(action, clears):
    raw = attached()
    inject(raw, action, "CLEAR REQUEST")
    connection = raw.msc.bsss["north"].connect(bssmap.ClearRequest(cause=1), user([]))
    if clears:
        connection.clear()
    assert raw.wait(60) == [] and not raw.msc.stack.sccp.count()


def test_a_delayed_begin_is_not_sent_for_a_dialogue_that_has_ended():
    raw = attached()
    peer, owner = map_peer(raw, [])
    inject(raw, "delay", OPERATION.NAME)
    peer.begin(OPERATION, owner, 200).abort()
    raw.net.advance(1)
    assert raw.take() == [] and outlived(raw) == 1


def test_a_delayed_begin_opens_no_dialogue_with_an_msc_that_has_gone():
    raw = attached()
    peer, _ = map_peer(raw, [])
    inject(raw, "delay", OPERATION.NAME, "receive")
    give(raw, begin())
    raw.association.closed("it was cut")
    raw.net.advance(1)
    assert not peer.dialogues and outlived(raw) == 1
