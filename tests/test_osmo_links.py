"""Static and redundant links with the real osmo-bsc and osmo-stp, over kernel SCTP."""

import asyncio
import re
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from msc.transport.sockets import SocketWire
from tests.helpers.osmocom import REAL, listening
from tests.helpers.support import need
from vgcs_lab import Lab, Priority
from vgcs_lab.lab.plan import SHIPPED

pytestmark = [pytest.mark.osmocom, pytest.mark.sctp, pytest.mark.timeout(300)]


def asp(name, ports, *lines, role="asp"):
    side = "client" if role == "asp" else "server"
    lines = *lines, f"role {role}", f"transport-role {side}"
    return f" asp {name} {ports} m3ua\n" + "".join(f"  {line}\n" for line in lines)


def server(name, members, key, mode=None):
    lines = *(f"asp {member}" for member in members), f"routing-key {key}"
    lines += (f"traffic-mode {mode}",) if mode else ()
    return f" as {name} m3ua\n" + "".join(f"  {line}\n" for line in lines)


async def start_bsc(osmocom, links=None):
    """With these lines in place of its own `asp` and `as`."""
    pattern = r" asp to-msc .*\n(.*\n)+?(?= sccp-address)"
    osmocom.configured("osmo-mgw")
    osmocom.configured("osmo-bsc", lambda text: re.sub(pattern, links or r"\g<0>", text))
    await listening(3002)
    osmocom.start("osmo-bts-omldummy", "127.0.0.1", "101", "1")


async def start_stp(osmocom, links):
    """With these lines for the application server "msc", and a route to it."""
    links += " route-table system\n  update route 0.23.1 7.255.7 linkset msc\n"
    osmocom.configured("osmo-stp", lambda t: t.replace(" listen m3ua", links + " listen m3ua", 1))
    await listening(2905)  # Over TCP, which it opens after SCTP.


@pytest.fixture
def wires(monkeypatch):
    """Every socket of the lab's links."""
    made, make = [], SocketWire.__init__
    monkeypatch.setattr(SocketWire, "__init__", lambda *a: (made.append(a[0]), make(*a))[1])
    return made


async def start_call(lab):
    assert await lab.mobile("driver").start_call(200)
    await lab.mobile("controller").expect("listening")


async def assert_the_call_goes_on(lab):
    """The uplink goes to the stub and comes back, so that messages pass both ways."""
    driver, controller = lab.mobile("driver"), lab.mobile("controller")
    await driver.release()
    await controller.expect("free", within=30)
    assert await controller.talk(Priority.PRIVILEGED)
    await driver.expect("hears", speaker="controller", within=30)
    await controller.release()
    await driver.expect("free", within=30)
    assert await driver.talk()


def logged(lab, kind):
    return [e for e in lab.journal.events if (e["node"], e["event"]) == ("msc", kind)]


async def link_at_rest(lab):
    """The BSC's link, once only the call's two connections are left. RLC gives no event."""
    async with asyncio.timeout(30):
        while True:
            (bsc,) = (bss for bss in await lab.msc().bss() if bss["name"] == "bsc")
            if bsc["connections"] == 2:
                return bsc["link"]
            await asyncio.sleep(0.05)


async def loss_noticed(vty_port):
    """Until the peer knows, it may send on the dead association, and M3UA recovers nothing."""
    reader, writer = await asyncio.open_connection("127.0.0.1", vty_port)
    async with asyncio.timeout(30):
        while b"ASP_DOWN" not in await reader.readuntil(b"> "):
            writer.write(b"show cs7 instance 0 asp\n")
    writer.close()


async def lose_the_association_in_use(lab, wires, links, vty_port):
    await lab.journal.until(lambda: len({e["link"] for e in logged(lab, "link.up")}) == links, 30)
    await start_call(lab)
    resets = logged(lab, "bss.down")  # On attaching, its RESET may come after its acknowledgement.
    name = await link_at_rest(lab)
    (wire,) = (wire for wire in wires if wire.name == name)
    wire.close("the test cut it")
    moved = await lab.msc().expect("node.notice", bss="bsc", within=10)
    assert moved["reason"].endswith("the test cut it") and moved["link"] != name
    await loss_noticed(vty_port)
    await assert_the_call_goes_on(lab)
    assert logged(lab, "bss.down") == resets and len(logged(lab, "call.started")) == 1


async def test_a_call_survives_the_loss_of_one_of_a_bscs_associations(osmocom, wires):
    ports = {"a": 3001, "b": 3002}
    asps = [asp(name, f"2905 {port}", "remote-ip 127.0.0.1") for name, port in ports.items()]
    await start_bsc(osmocom, "".join(asps) + server("bsc", ports, "7 0.23.3", "loadshare"))
    link = {"transport": "sctp", "listen": "127.0.0.1:2905"}
    async with Lab(SHIPPED / "bsc.toml", REAL | {"link": [link]}) as lab:
        await lose_the_association_in_use(lab, wires, links=3, vty_port=4242)


async def test_a_call_survives_the_loss_of_one_of_ours_to_an_stp(osmocom, wires):
    ports = {"a": 2906, "b": 2907}
    asps = [asp(n, f"{port} 2905", "remote-ip 127.0.0.1", role="sg") for n, port in ports.items()]
    await start_stp(osmocom, "".join(asps) + server("msc", ports, "7 0.23.1", "loadshare"))
    await start_bsc(osmocom)
    link = {"connect": "127.0.0.1:2905", "routing_context": 7, "traffic_mode": "loadshare"}
    links = [link | {"bind": f"127.0.0.1:{port}"} for port in ports.values()]
    settings = REAL | {"link": links, "timers.reconnect": 60}
    # A radio side that comes before the BSC's OML is turned away, and waits that long too.
    async with Lab(SHIPPED / "bsc.toml", settings, attach_timeout=150) as lab:
        await lose_the_association_in_use(lab, wires, links=2, vty_port=4239)


async def test_an_stp_that_knows_us_by_our_port(osmocom):
    """Routing context 7 belongs to the ASP at port 2906 alone."""
    static = asp("msc", "2906 2905", "remote-ip 127.0.0.1", role="sg")
    await start_stp(osmocom, static + server("msc", ["msc"], "7 0.23.1"))
    await start_bsc(osmocom)
    link = {"connect": "127.0.0.1:2905", "bind": "127.0.0.1:2906", "routing_context": 7}
    async with Lab(SHIPPED / "bsc.toml", REAL | {"link": [link]}) as lab:
        await start_call(lab)
        await assert_the_call_goes_on(lab)


@contextmanager
def unreachable(host):
    """The `osmocom` fixture has made sure that this network namespace is our own."""
    route = ["blackhole", host, "table", "local"]
    subprocess.run([need("ip"), "route", "add", *route], check=True)
    try:
        yield
    finally:
        subprocess.run([need("ip"), "route", "del", *route], check=True)


def retransmission_timeouts():
    return int(re.search(r"T3RtxExpireds\s+(\d+)", Path("/proc/net/sctp/snmp").read_text())[1])


async def paths_confirmed():
    """SCTP uses an address once a heartbeat has confirmed it, and gives no event for that."""
    async with asyncio.timeout(30):
        while True:
            rows = Path("/proc/net/sctp/remaddr").read_text().splitlines()[1:]
            if all(row.split()[-1] == "2" for row in rows):
                return
            await asyncio.sleep(0.1)


@pytest.mark.parametrize("paths", [2, 1])
async def test_a_call_survives_the_loss_of_a_path_only_if_there_is_another(osmocom, paths):
    ours, theirs = ["127.0.1.1", "127.0.2.1"][:paths], ["127.0.1.2", "127.0.2.2"][:paths]
    lines = [f"remote-ip {host}" for host in ours] + [f"local-ip {host}" for host in theirs]
    await start_bsc(osmocom, asp("a", "2905 0", *lines) + server("bsc", "a", "0 0.23.3"))
    links = [
        {"listen": "127.0.0.1:2915", "transport": "tcp"},  # For the stub.
        {"listen": f"{ours[0]}:2905", "local_hosts": ours[1:]},
    ]
    settings = REAL | {"link": links, "timers.heartbeat": 30 if paths == 2 else 1}
    async with Lab(SHIPPED / "bsc.toml", settings) as lab:
        await start_call(lab)
        await paths_confirmed()
        before, resets = retransmission_timeouts(), logged(lab, "bss.down")
        with ExitStack() as cuts:
            for host in (ours[0], theirs[0]):
                cuts.enter_context(unreachable(host))
            if paths == 1:
                await lab.msc().expect("bss.down", bss="bsc", within=30)
                return
            await assert_the_call_goes_on(lab)
        assert retransmission_timeouts() > before, "the path that was cut was not in use"
        assert not logged(lab, "link.down") and logged(lab, "bss.down") == resets
