"""Output files are replaced only by complete ones, and a failed output changes no verdict."""

import errno
import os
import re
import signal
import subprocess
from itertools import count
from xml.etree import ElementTree

import pytest

from tests.helpers.support import BIN, command
from vgcs_lab import Lab, outputs
from vgcs_lab.capture import files as capture_files
from vgcs_lab.scenario import parser as scenarios
from vgcs_lab.scenario.runner import play

CALL = "driver call 200\nexpect driver talking\nexpect lookout listening\n"


def test_an_audit_of_a_missing_capture_leaves_the_earlier_reports(tmp_path):
    for name in ("r.html", "j.xml"):
        (tmp_path / name).write_text("earlier")
    flags = "--report", "r.html", "--junit", "j.xml"
    assert command("vgcs-lab", "audit", "typo.pcap", *flags, cwd=tmp_path).returncode == 2
    assert {f.name: f.read_text() for f in tmp_path.iterdir()} == dict.fromkeys(
        flags[1::2], "earlier"
    )


def test_a_write_that_fails_halfway_leaves_the_earlier_file(tmp_path):
    def chunks():
        yield b"new"
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (path := tmp_path / "r.html").write_text("earlier")
    with pytest.raises(outputs.OutputError, match=r"r\.html: cannot write it: No space left"):
        outputs.write(path, chunks())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_replaced_file_keeps_its_mode_and_the_link_to_it(tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    outputs.write(link, [b"new"])
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
    assert link.is_symlink()


@pytest.mark.parametrize("name", [".", "missing/r.html"])
def test_a_file_that_cannot_be_written_is_refused_before_the_run(tmp_path, name):
    done = command("vgcs-lab", "run", "demo", "--report", name, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and "cannot write it" in done.stderr


@pytest.mark.parametrize("full", ["pcap", "junit"])
def test_one_failed_output_costs_neither_the_others_nor_a_verdict(written, tmp_path, full):
    files = {kind: tmp_path / f"out.{kind}" for kind in ("junit", "pcap", "report")}
    flags = (f"--{kind}={file}" for kind, file in (files | {full: "/dev/full"}).items())
    done = command("vgcs-lab", "run", written(CALL), *flags)
    assert (done.returncode, done.stderr) == (
        2,
        "/dev/full: cannot write it: No space left on device\n",
    )
    assert "1 passed, 0 failed" in done.stdout and "1 passed" in files["report"].read_text()
    assert [kind for kind, file in files.items() if not file.exists()] == [full]


async def test_a_disk_that_fills_during_a_case_leaves_no_setting_behind(written, monkeypatch):
    def write(path, chunks):
        if next(writes) >= 2:
            raise outputs.OutputError(path, "cannot write it: No space left on device")
        real_write(path, chunks)

    start = "msc start-call 200\nexpect north VGCS/VBS SETUP acknowledge="
    own = f"set group.200.acknowledge = true\n{start}true\n"
    path = written(f"case A\n{own}case B\n{start}false\ncase C\n{own}")
    real_write, writes = outputs.write, count()
    async with Lab() as lab:
        monkeypatch.setattr(outputs, "write", write)
        results = [r async for r in play(lab, scenarios.load(str(path)))]
    assert [result.verdict for result in results] == ["PASS", "PASS", "INCONCLUSIVE"]
    assert "No space left" in results[2].detail


def with_small_files(*words):
    """Return a command whose files cannot grow beyond 8 KiB, as in a folder that is nearly full."""
    return ["bash", "-c", 'ulimit -f 8; exec "$@"', "-", BIN / "vgcs-lab", *map(str, words)]


def test_a_run_whose_temporary_folder_fills_keeps_its_verdicts(written, tmp_path):
    (tmp_path / "x.pcap").write_text("earlier")
    words = with_small_files("run", written(CALL), "--repeat=3", "--junit=/dev/stdout")
    done = subprocess.run([*words, f"--pcap={tmp_path}/x.pcap"], capture_output=True, text=True)
    assert done.returncode == 2 and "CAPTURE INCOMPLETE: at msc, the capture ends" in done.stderr
    junit = ElementTree.fromstring(re.search("<testsuites>.*</testsuites>", done.stdout, re.S)[0])
    assert junit.find("testsuite").get("failures") == "0"
    assert "CAPTURE INCOMPLETE" in junit.find(".//property[@name='Capture']").get("value")
    assert (tmp_path / "x.pcap").read_text() == "earlier"


def test_an_incomplete_capture_is_written_beside_an_earlier_one(tmp_path):
    path = tmp_path / "x.pcap"
    assert capture_files.merge([], path, is_whole=False) == path
    path.write_text("earlier")
    assert capture_files.merge([], path, is_whole=False) == tmp_path / "x.incomplete.pcap"
    assert path.read_text() == "earlier"


def test_a_lab_whose_temporary_folder_fills_marks_its_capture(tmp_path):
    words, pipe = with_small_files("up", "--pcap=/dev/stderr"), subprocess.PIPE
    with subprocess.Popen(words, stdout=pipe, stderr=pipe) as lab:
        try:
            url = lab.stdout.readline().split()[4].decode()
            for action in ("start-call", "end-call") * 2:
                assert command("vgcs-msc", action, 200, "--url", url.rstrip("/")).returncode == 0
        finally:
            lab.send_signal(signal.SIGTERM)
        capture, _, said = lab.communicate()[1].partition(b"Interrupted.\n")
    assert said.startswith(b"CAPTURE INCOMPLETE: at msc, the capture ends here")
    (tmp_path / "x.pcap").write_bytes(capture)
    with pytest.raises(capture_files.DamageError, match="CAPTURE INCOMPLETE"):
        list(capture_files.frames(tmp_path / "x.pcap"))
