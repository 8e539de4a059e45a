"""Real sockets, over TCP and over kernel SCTP."""

import asyncio
import signal
import socket
import struct
import subprocess
import sys
from types import SimpleNamespace

import pytest

from msc.codec import m3ua
from msc.codec.endpoint import Endpoint
from msc.config.errors import ConfigError
from msc.config.link import Link
from msc.events import Events
from msc.sigtran.stack import Stack
from msc.timers import Timers
from msc.transport import links, sockets
from msc.transport.clock import start_task
from msc.transport.links import connected_socket
from tests.helpers.raw_peer import RESET_ACK, UDT_RESET
from tests.helpers.simulation import configured
from tests.helpers.support import BIN, command, need, tshark
from vgcs_lab import Lab, Priority
from vgcs_lab.lab import plan

ASPUP, BEAT = bytes.fromhex("0100030100000008"), bytes.fromhex("0100030300000008")
ASPUP_ACK = bytes.fromhex("0100030400000008")


@pytest.fixture(params=["tcp", pytest.param("sctp", marks=pytest.mark.sctp)])
async def over(request):
    async with Lab(settings={"link.1.transport": request.param, "timers.reconnect": 0.05}) as lab:
        lab.is_sctp = request.param == "sctp"
        yield lab
    assert not lab.journal.unexpected_errors(peers_until=0)


async def dial(lab):
    return await connected_socket(lab.config.link[0].listen, getattr(lab, "is_sctp", False))


async def receive(sock, size=4096):
    try:
        async with asyncio.timeout(30):
            return await asyncio.get_running_loop().sock_recv(sock, size)
    except ConnectionResetError:
        return b""


async def assert_a_call_works(lab):
    assert await lab.mobile("driver").start_call(200)
    assert await lab.mobile("controller").talk(Priority.EMERGENCY)


async def test_a_call_and_a_restart_of_each_side(over):
    kinds = {bss["link"].split()[0] for bss in await over.msc().bss()}
    assert kinds == {"sctp" if over.is_sctp else "tcp"}
    for name in ("north", "msc"):
        await over.kill(name)
        await over.start(name)
    await assert_a_call_works(over)


async def test_a_client_that_hangs_up_at_once_leaves_nothing(over):
    before = await over.msc().status()
    for _ in range(5):
        (await dial(over)).close()
    with await dial(over) as sock:
        sock.send(ASPUP)
        assert (await receive(sock)).startswith(ASPUP_ACK)
        assert (await over.msc().status())["timers"] == before["timers"] + 1
    assert not [
        e for e in over.journal.events if e["event"] == "link.failed" and e["node"] == "msc"
    ]


async def test_a_frame_over_the_limit_closes_only_that_link(over):
    with await dial(over) as sock:
        sock.send(bytes.fromhex("0100030300002004") + bytes(8188))
        assert await receive(sock) == b""
    assert "8192" in (await over.msc().expect("link.failed"))["reason"]
    await assert_a_call_works(over)


async def test_a_peer_that_floods_and_never_reads_is_cut_off_while_calls_go_on(over, monkeypatch):
    monkeypatch.setattr(sockets, "MAX_SEND_QUEUE", 2**20)
    beat = m3ua.encode(m3ua.Management(m3ua.Type.BEAT, ((9, bytes(4000)),)))
    with await dial(over) as sock:

        async def flood():
            while True:
                await asyncio.get_running_loop().sock_sendall(sock, beat)
                await asyncio.sleep(0)

        flooding = asyncio.create_task(flood())
        await assert_a_call_works(over)
        await over.msc().expect("link.failed", reason="the peer has left 1 MiB unread", within=60)
        with pytest.raises(ConnectionError):
            await flooding


async def test_a_slow_reader_gets_every_queued_frame_in_order(over):
    beats = [
        m3ua.encode(m3ua.Management(m3ua.Type.BEAT, ((9, n.to_bytes(4) * 1000),)))
        for n in range(2000)
    ]
    with await dial(over) as sock:
        for beat in beats:
            await asyncio.get_running_loop().sock_sendall(sock, beat)
        expected, got = b"".join(beat[:3] + b"\x06" + beat[4:] for beat in beats), bytearray()
        while len(got) < len(expected):
            got += await receive(sock, 1 << 16)
    assert got == expected


async def test_links_past_the_limit_are_refused(over, monkeypatch):
    monkeypatch.setattr(links, "MAX_LINKS", 3)
    with await dial(over) as sock:
        assert await receive(sock) == b""
    await over.msc().expect("link.failed", reason="refused: the limit is 3 links")


@pytest.mark.filterwarnings("ignore:not expected")
async def test_a_flood_is_read_in_turns_with_the_other_links(lab):
    """Counted in messages, not in time: the grant comes before most of what was sent earlier."""
    await assert_a_call_works(lab)
    await lab.mobile("controller").release()
    await lab.mobile("guard").expect("free")
    with await dial(lab) as sock:
        sock.send(ASPUP)
        await receive(sock)
        sent = sock.send(bytes.fromhex("0100030900000008") * 8000) // 8
        assert await lab.mobile("guard").talk()
        handled = sum(event["event"] == "message.discarded" for event in lab.journal.events)
    assert sent == 8000 and 0 < handled < sent / 2


async def test_tcp_frames_may_be_split_and_joined(lab):
    with await dial(lab) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream, answers = BEAT * 3, b""
        for part, whole in ((stream[:3], 0), (stream[3:18], 2), (stream[18:], 3)):
            sock.send(part)
            while len(answers) < 8 * whole:
                answers += await receive(sock)
    assert answers == bytes.fromhex("0100030600000008") * 3


@pytest.mark.parametrize("padding", ["", "00"], ids=["absent", "present"])
async def test_a_length_may_leave_out_the_last_padding(over, padding):
    with await dial(over) as sock:
        for frame in ("010003030000000f00090007010203" + padding, BEAT.hex()):
            sock.send(bytes.fromhex(frame))
        answers = b""
        while len(answers) < 24:
            answers += await receive(sock)
    assert answers.hex() == "01000306000000100009000701020300" + "0100030600000008"


@pytest.mark.parametrize("transport", ["tcp", pytest.param("sctp", marks=pytest.mark.sctp)])
async def test_connect_binds_and_tries_the_peers_other_address(transport):
    ours, theirs = (int(plan.free_address().split(":")[1]) for _ in range(2))
    link = Link(
        transport=transport,
        connect=f"127.0.0.2:{theirs}",
        remote_hosts="127.0.0.1",
        bind=f"127.0.0.3:{ours}",
    )
    events, loop = Events("msc", float), asyncio.get_running_loop()
    node = links.Links(events, reconnect=0.05)
    with sockets.listening_socket(Endpoint("127.0.0.1", theirs), transport == "sctp") as listener:
        node.open(Stack(configured(), 185, Timers(float), events), link)
        for _ in range(2):  # The port is ours again after a loss.
            sock, source = await loop.sock_accept(listener)
            with sock:
                assert (source, await receive(sock)) == (("127.0.0.3", ours), ASPUP)
        await node.close()


@pytest.mark.sctp
@pytest.mark.lab(settings={"link.1.transport": "sctp"})
async def test_a_peer_that_grants_one_stream_gets_its_data(lab):
    with sockets.new_socket(socket.AF_INET, is_sctp=True) as sock:
        sock.setsockopt(sock.proto, 2, struct.pack("4H", 1, 1, 0, 0))  # SCTP_INITMSG
        await asyncio.get_running_loop().sock_connect(sock, tuple(lab.config.link[0].listen))
        reset = m3ua.encode_data(187, 185, bytes.fromhex(UDT_RESET))
        for frame in (ASPUP, bytes.fromhex("0100040100000008"), reset):
            sock.send(frame)
        while not isinstance(answer := m3ua.decode(await receive(sock)), m3ua.Data):
            pass
    assert answer.payload.endswith(RESET_ACK)
    assert "one SCTP stream" in (await lab.msc().expect("node.notice"))["reason"]


@pytest.mark.parametrize("role", ["asp", "ipsp"])
async def test_stubs_take_the_role_that_suits_the_listening_link(role):
    link = {"role": role, "routing_context": [], "network_appearance": 9, "transport": "tcp"}
    async with Lab(settings={"link": [link | {"listen": "2905"}]}) as lab:
        await assert_a_call_works(lab)
    assert not lab.journal.unexpected_errors()


@pytest.mark.lab(settings={"link": [{"protocol": "ipa", "listen": "5000"}]})
async def test_stubs_attach_over_sccplite_and_get_circuits(lab):
    await assert_a_call_works(lab)
    await lab.bss("north").expect("VGCS/VBS ASSIGNMENT REQUEST", circuit=1, rtp=None)


@pytest.mark.sctp
def test_the_demo_over_kernel_sctp_has_the_right_ppid_and_streams(tmp_path):
    pcap = tmp_path / "lo.pcap"
    capture = [
        need("tcpdump"),
        "-i",
        "lo",
        "-U",
        "--immediate-mode",
        "-s",
        "2000",
        "-B",
        "32768",
        "-Z",
        "root",
        "-w",
        pcap,
        "sctp",
    ]
    with subprocess.Popen(capture, stderr=subprocess.PIPE, text=True) as tcpdump:
        try:
            assert "listening on lo" in tcpdump.stderr.readline()
            demo = command("vgcs-lab", "demo", timeout=280)
        finally:
            tcpdump.send_signal(signal.SIGINT)
    assert demo.returncode == 0 and "TCP" not in demo.stdout, demo.stdout + demo.stderr
    fields = "sctp.data_payload_proto_id", "sctp.data_sid", "m3ua.message_class"
    chunks = [
        (int(ppid), int(stream, 0), kind == "1")
        for row in tshark(pcap, "m3ua", *fields)
        for ppid, stream, kind in zip(*(column.split(",") for column in row), strict=True)
    ]
    assert len(chunks) > 150
    assert set(chunks) == {(3, 0, False), (3, 1, True)}
    assert "EMERGENCY RESET COMMAND" in command("vgcs-lab", "ladder", pcap).stdout


def test_without_pysctp_the_package_still_runs_over_tcp(tmp_path):
    (tmp_path / "sctp.py").write_text("raise ImportError")
    environment = {"PYTHONPATH": str(tmp_path), "PATH": str(BIN)}
    done = subprocess.run(
        [sys.executable, "-m", "vgcs_lab", "run", "uplink-seize"],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0 and done.stdout.startswith("Notice: using TCP, because"), done


@pytest.mark.parametrize("turns", range(4))
async def test_a_cancellation_just_as_a_link_connects_is_not_lost(monkeypatch, turns):
    loop = asyncio.get_running_loop()
    called, connected = asyncio.Event(), loop.create_future()

    async def sock_connect(*_):
        called.set()
        await connected

    monkeypatch.setattr(loop, "sock_connect", sock_connect)
    task = asyncio.create_task(connected_socket(Endpoint("127.0.0.1", 1)))
    await called.wait()
    connected.set_result(None)
    for _ in range(turns):
        await asyncio.sleep(0)
    if task.cancel():
        with pytest.raises(asyncio.CancelledError):
            await task
    else:
        task.result().close()


HOST_KEYS = ["link.1.remote_hosts", "link.1.local_hosts"]


def with_host(key, host):
    ends = [{"connect": "127.0.0.1:2905", "bind": "127.0.0.1:0"}, {"listen": "2906"}]
    return configured({"link": ends, key: [host] if key.endswith("hosts") else host})


@pytest.mark.parametrize("key", HOST_KEYS)
@pytest.mark.parametrize(
    "host", ["127.0.0..2", "127.0.0.256", "a" * 64, "bsc:2905", "two words", "::g", ".", "a\0"]
)
def test_a_bad_host_is_refused_with_the_configuration(key, host):
    with pytest.raises(ConfigError, match="is not a host"):
        with_host(key, host)


@pytest.mark.parametrize("key", HOST_KEYS)
@pytest.mark.parametrize("host", ["127.0.0.2", "::1", "bsc_1", "2g.example.", "münchen.example"])
def test_a_good_host_is_accepted(key, host):
    with_host(key, host)


@pytest.fixture
def log():
    events, queue = Events("msc", float), asyncio.Queue()
    events.subscribe(queue.put_nowait)

    async def next_reason():
        async with asyncio.timeout(30):
            return (await queue.get()).reason

    return SimpleNamespace(events=events, next_reason=next_reason)


async def test_a_name_that_the_resolver_rejects_is_reported(log):
    bad, node = Endpoint("127.0.0..2", 2905), links.Links(log.events, reconnect=9)
    node.keep_connected(bad, None)
    assert "the host name is not valid; trying again" in await log.next_reason()
    await node.close()
    with pytest.raises(sockets.StartError, match="the host name is not valid"):
        sockets.listening_socket(bad)


async def test_a_link_whose_protocol_fails_to_start_is_logged_and_connects_again(log):
    node = links.Links(log.events, reconnect=0.01)
    with sockets.listening_socket(Endpoint("127.0.0.1", 0)) as listener:
        node.keep_connected(Endpoint(*listener.getsockname()), lambda wire: 1 / 0)
        first, second, third = [await log.next_reason() for _ in range(3)]
        await node.close()
    assert "ZeroDivisionError" in first and "failed to start" in second and third == first


async def test_the_exception_of_a_task_is_logged(log):
    async def work():
        raise KeyError("lost")

    task = start_task(work(), log.events)
    assert await log.next_reason() == "internal error: KeyError('lost')" and task.done()
