"""The structure of the source, beyond what import-linter checks."""

import signal
import subprocess
import sys
import tomllib

import grimp
import pytest

import vgcs_lab
from tests.helpers.support import ROOT

PACKAGES = "msc", "bss_stub", "vgcs_lab"


def test_no_import_cycle_has_more_than_three_files():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    used = {module: graph.find_upstream_modules(module) for module in graph.modules}
    cycles = [{m} | {other for other in used[m] if m in used[other]} for m in used]
    assert len(used) > 100
    assert [sorted(cycle) for cycle in cycles if len(cycle) > 3] == []


def test_each_package_has_its_own_entry_point():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    assert list(scripts.values()) == [f"{package}.__main__:main" for package in PACKAGES]


@pytest.mark.parametrize("package", PACKAGES)
def test_ctrl_c_while_a_package_loads_shows_no_traceback(package, tmp_path):
    (tmp_path / "pydantic.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [sys.executable, "-m", package, "--version"],
        cwd=ROOT,
        env={"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")


def test_each_public_name_of_the_lab_can_be_imported():
    assert all(isinstance(getattr(vgcs_lab, name), type) for name in vgcs_lab.__all__)
    assert {*vgcs_lab.__all__} <= {*dir(vgcs_lab)} and not hasattr(vgcs_lab, "Reset")


def test_no_test_module_imports_another():
    graph = grimp.build_graph("tests", cache_dir=None)
    tests = [module for module in graph.modules if module.rpartition(".")[2].startswith("test_")]
    importers = {test: graph.find_modules_that_directly_import(test) for test in tests}
    assert len(tests) > 30
    assert {test: modules for test, modules in importers.items() if modules} == {}
