"""The configurations and scenarios of each release still load and pass.

The files in these folders stand for those that users have stored, so they are never edited.
"""

import re
import tomllib

import pytest

from msc.config import load
from tests.helpers.support import ROOT, assert_passed, results_of

RELEASES = [ROOT / "tests/data/format-1", ROOT / "tests/data/release-512f80a"]
CSV_KEYS = {"cell": "cells", "group": "areas", "subscriber": "subscribers"}


def stored(pattern):
    return [path for folder in RELEASES for path in sorted(folder.glob(pattern))]


def name_of(path):
    return f"{path.parent.name}/{path.stem}"


def sheets_of(lab):
    """Return the CSV files of a configuration, by the table that each one adds rows to."""
    csv = tomllib.loads(lab.read_text()).get("csv", {})
    return {table: lab.with_name(csv[key]) for table, key in CSV_KEYS.items() if key in csv}


def named_lab(scenario):
    found = re.search(r"^config (\S+)", scenario.read_text(), re.MULTILINE)
    return found and scenario.with_name(found[1])


def distinct_scenarios():
    """Leave out a scenario whose file, lab and sheets are the same in an earlier release."""
    by_content = {}
    for scenario in stored("*.scenario"):
        lab = named_lab(scenario) or scenario.with_name("railway.toml")
        files = scenario, lab, *sheets_of(lab).values()
        by_content.setdefault(tuple(file.read_bytes() for file in files), scenario)
    return list(by_content.values())


@pytest.mark.parametrize("path", stored("*.toml"), ids=name_of)
def test_a_released_configuration_loads_whole(path):
    config, lines, sheets = load(path), path.read_text().splitlines(), sheets_of(path)
    assert set(config.csv.files) == set(sheets.values())
    for table in ("bss", "cell", "group", "subscriber", "link", "relay"):
        sheet_rows = sheets[table].read_text().splitlines()[1:] if table in sheets else []
        assert len(getattr(config, table)) == lines.count(f"[[{table}]]") + len(sheet_rows)


@pytest.mark.parametrize("path", distinct_scenarios(), ids=name_of)
async def test_a_released_scenario_passes(path):
    config = None if named_lab(path) else path.with_name("railway.toml")
    assert_passed(await results_of(path, config=config))
