import gc
import os
import re
import subprocess

import pytest
from hypothesis import settings

from msc.transport.sockets import missing_sctp
from tests.helpers.invariants import check_vocabulary
from tests.helpers.osmocom import Osmocom
from tests.helpers.scripted import Bench
from tests.helpers.support import BIN, EXAMPLE, need
from vgcs_lab.lab.plan import SHIPPED, free_address

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # The race search makes much garbage, and each collection would walk all modules.


def pytest_runtest_setup(item):
    if item.get_closest_marker("sctp") and (missing := missing_sctp()):
        pytest.skip(missing)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every system part must be there, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr[2]}"
    return report


@pytest.fixture
def example(tmp_path):
    """The example, on free ports."""
    path = tmp_path / "lab.toml"
    path.write_text(re.sub(r"127\.0\.0\.1:\d+", lambda _: free_address(), EXAMPLE.read_text()))
    return path


@pytest.fixture
def written(tmp_path):
    def write(content):
        path = tmp_path / "mine.scenario"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def outside(tmp_path):
    """Starts `vgcs-bss` as the suite's external BSC, from a file with these changes."""
    text = (SHIPPED / "bsc.toml").read_text().replace("127.0.0.1:2905", free_address())
    text = text.replace("# external = true", "external = true").replace('"auto"', '"tcp"')
    (tmp_path / "mine.toml").write_text(
        text + "\n[timers]\nreconnect = 0.1\nreset = 1\nclear = 1\n"
    )
    running = []

    def start(old="", new=""):
        own = (tmp_path / "mine.toml").read_text().replace(old, new)
        (tmp_path / "its.toml").write_text(own)
        words = [BIN / "vgcs-bss", "run", tmp_path / "its.toml", "--name", "bsc"]
        running.append(subprocess.Popen(words, stderr=subprocess.DEVNULL))
        return running[-1]

    start.flags = "--config", tmp_path / "mine.toml"
    yield start
    for process in running:
        process.kill()
        process.wait()


@pytest.fixture
async def page():
    from playwright.async_api import async_playwright  # The check of the floors runs without it.

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=need("chromium"),
            args=[
                "--disable-gpu",
                "--disable-quic",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
        )
        page = await browser.new_page(viewport={"width": 1500, "height": 900})
        errors = []
        page.on("pageerror", errors.append)
        yield page
        await browser.close()
    assert not errors


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setenv("VGCS_TOKEN", "open-sesame")


@pytest.fixture
def osmocom(tmp_path):
    programs = Osmocom(tmp_path)
    yield programs
    programs.kill(*programs.running)
    for log in sorted(tmp_path.glob("osmo-??[cp].log")):
        print(f"--- {log.name}", *log.read_text(errors="replace").splitlines()[-20:], sep="\n")


@pytest.fixture
def bench(request):
    """The MSC with scripted BSSs. The `settings` marker changes its configuration."""
    marker = request.node.get_closest_marker("settings")
    made = Bench(marker and marker.args[0])
    yield made
    made.assert_silent()
    check_vocabulary(made.net)
