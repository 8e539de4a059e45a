"""Nothing holds up the signalling. These count turns and messages, and time nothing."""

import asyncio
import fcntl
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from bss_stub.server import StubNode
from msc.config import load
from msc.control.msc_operations import MscOperations
from msc.events import Event, Kind
from msc.transport.log import _json_lines
from tests.helpers.support import traced, tshark
from vgcs_lab.capture import files as capture_files
from vgcs_lab.lab.journal import Journal

SMALL_QUEUES = "from msc.transport import spool; spool.MAX_WAITING = 2000"


@contextmanager
def msc_process(example, prelude, *flags):
    """Its log is a pipe of one page, which nobody reads after the first line."""
    code = f"{prelude}\nfrom msc.cli import main; main()"
    words = [sys.executable, "-c", code, "run", example, *flags]
    with subprocess.Popen(words, stderr=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            fcntl.fcntl(process.stderr, fcntl.F_SETPIPE_SZ, 4096)
            url = json.loads(process.stderr.readline())["control"]
            with httpx.Client(base_url=url, trust_env=False, timeout=30) as process.api:
                yield process
        finally:
            process.kill()


@pytest.fixture
async def north(example):
    node, journal = StubNode(load(example), "north"), Journal(())
    node.events.subscribe(lambda event: journal.add(event.as_json()))

    async def reaches(status):
        def is_so():
            return journal.mobiles.get("driver", {}).get("status") == status

        assert await journal.until(is_so, 30), journal.mobiles

    node.reaches, node.journal = reaches, journal
    yield node
    await node.stop()


async def start_call(north, msc):
    await north.start()
    assert await north.journal.find(lambda e: e.get("change") == "attached", 0, 30)
    assert msc.api.post("/calls", json={"group": 200}).is_success
    await north.reaches("listening")


async def talk(north):
    await north.operations.run("talk", {"mobile": "driver"})
    await north.reaches("talking")
    await north.operations.run("release", {"mobile": "driver"})
    await north.reaches("listening")


def lost(msc, output):
    text = msc.api.get("/metrics").text
    return float(re.search(rf'vgcs_lost_total{{output="{output}"}} (.*)', text)[1])


async def talk_until_lost(north, msc, output):
    await start_call(north, msc)
    for _ in range(200):
        await talk(north)
        if lost(msc, output):
            return
    pytest.fail(f"the {output} never overflowed")


async def stop(msc):
    msc.send_signal(signal.SIGTERM)
    return await asyncio.to_thread(msc.wait, 30)


@contextmanager
def fifo(path):
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fcntl.fcntl(reader, fcntl.F_SETPIPE_SZ, 4096)
        os.set_blocking(reader.fileno(), True)
        yield reader


def faults(log):
    return [e for e in map(json.loads, log.splitlines()) if e["event"] == "node.error"]


async def test_a_blocked_log_delays_neither_a_grant_nor_sigterm(example, north):
    with msc_process(example, SMALL_QUEUES) as msc:
        await talk_until_lost(north, msc, "log")
        await talk(north)
        assert await stop(msc) == 1
    await north.reaches("idle")


async def test_a_log_that_drains_says_how_much_it_lost(example, north):
    with msc_process(example, SMALL_QUEUES, "--log-level", "debug") as msc:
        await talk_until_lost(north, msc, "log")
        log = asyncio.create_task(asyncio.to_thread(msc.stderr.read))
        at_least = lost(msc, "log")
        assert await stop(msc) == 0
    gaps = faults(await log)
    assert {gap["output"] for gap in gaps} == {"log"}
    assert sum(gap["count"] for gap in gaps) >= at_least


@pytest.mark.parametrize("has_reader", [True, False])
async def test_a_blocked_capture_delays_neither_a_grant_nor_sigterm(example, north, has_reader):
    with ExitStack() as stack:
        path = example.with_name("pipe")
        stack.enter_context(fifo(path)) if has_reader else os.mkfifo(path)
        msc = stack.enter_context(msc_process(example, SMALL_QUEUES, "--pcap", path))
        log = asyncio.create_task(asyncio.to_thread(msc.stderr.read))
        await talk_until_lost(north, msc, "capture")
        await talk(north)
        assert await stop(msc) == 1
        first, *_, last = (e for e in faults(await log) if e["output"] == "capture")
    assert "is dropping" in first["reason"] and "lacks its last" in last["reason"]


async def test_a_capture_with_a_gap_tells_each_of_its_readers(example, north):
    path, pcap, merged = (example.with_name(name) for name in ("pipe", "pcap", "merged"))
    with fifo(path) as reader, msc_process(example, SMALL_QUEUES, "--pcap", path) as msc:
        log = asyncio.create_task(asyncio.to_thread(msc.stderr.read))
        await talk_until_lost(north, msc, "capture")
        frames = asyncio.create_task(asyncio.to_thread(reader.read))
        assert await stop(msc) == 1
        pcap.write_bytes(await frames)
        count = next(e["count"] for e in faults(await log) if "has lost" in e["reason"])
    words = f"CAPTURE INCOMPLETE: {count} frames were dropped here"
    capture_files.merge([(pcap, set())], merged)
    for file in (pcap, merged):
        trace = traced(file)
        assert trace.entries and words in trace.warnings[0]
    assert words in tshark(pcap, "syslog", "_ws.col.Info")[0][0]


SPY = """
import re, sys
from msc.events import Events, Kind

def tell(what, name):
    if is_ready:
        print(what, str(name)[:200], flush=True)

class Finder:
    find_spec = staticmethod(lambda name, *_: tell("import", name))

def emit(self, kind, *words, emit=Events.emit, **fields):
    global is_ready
    is_ready |= kind is Kind.READY
    emit(self, kind, *words, **fields)

def compile_pattern(pattern, *flags, compile=re._compiler.compile):
    tell("pattern", pattern)
    return compile(pattern, *flags)

is_ready, Events.emit, re._compiler.compile = False, emit, compile_pattern
sys.meta_path.insert(0, Finder)
sys.addaudithook(lambda event, about: event in ("compile", "exec") and tell(event, about))
"""


async def test_a_running_node_imports_and_compiles_nothing(example, north):
    flags = "--log-level", "debug", "--pcap", example.with_name("pcap")
    with msc_process(example, SPY, *flags) as msc:
        await start_call(north, msc)
        await talk(north)
        with msc.api.stream("GET", "/events?history=true") as stream:
            assert next(stream.iter_lines())
        pages = "/", "/static/console.js", "/openapi.json", "/metrics", "/events?level=x", "/none"
        requests = [("GET", page, None) for page in pages]
        requests += [(op.method, op.path, None) for op in MscOperations.catalogue().values()]
        requests += [
            ("POST", "/faults", {"action": "drop", "message": name}) for name in ("reset", "rest")
        ]
        requests += [("POST", "/mobiles", {"mobile": "driver", "action": "talk"})]
        for method, path, body in requests:
            path = path.format(reference=200)
            answer = await asyncio.to_thread(msc.api.request, method, path, json=body)
            assert answer.status_code < 500
        msc.kill()
        if done := msc.stdout.read().decode():
            pytest.fail(done)


def test_each_event_of_a_batch_gets_one_line_whatever_its_words():
    reason = '}, {"event": \n'
    events = [Event(Kind.NOTICE, reason, "msc", 59.9999996 + n, {"cell": None}) for n in (0, 0.5)]
    first, second = map(json.loads, _json_lines(events).split("\n"))
    assert first["reason"] == reason and "cell" not in first and first["level"] == "warning"
    assert first["timestamp"] == "1970-01-01T00:01:00.000000+00:00"
    assert second["timestamp"] == "1970-01-01T00:01:00.500000+00:00"
