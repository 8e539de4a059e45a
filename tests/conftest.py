import os

import pytest
from hypothesis import settings

from msc.transport.sockets import missing_sctp
from tests.osmocom import Osmocom
from tests.scripted import Bench

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
