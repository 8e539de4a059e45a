"""S1 where the areas of one group ID overlap."""

import pytest

from msc.codec.identity import Cell
from msc.config import ConfigError
from tests.helpers.simulation import configured
from vgcs_lab import Lab

WEST = {"id": 200, "area_id": 1, "cells": ["1-101", "1-102", "1-201", "1-202"]}
EAST = {"id": 200, "area_id": 2, "cells": ["1-102", "1-201", "1-202", "1-301"]}
OTHERS = [{"id": 299, "cells": ["1-101"]}, {"id": 500, "cells": ["1-101"]}]


def areas(west=("1-101", "1-102"), east=("1-201", "1-301")):
    rows = [WEST | {"originating_cells": west}, EAST | {"originating_cells": east}]
    return {"group": [*rows, *OTHERS]}


@pytest.mark.parametrize(("caller", "reference"), [("guard", 1200), ("controller", 2200)])
async def test_the_originating_cell_picks_the_area(caller, reference):
    async with Lab(settings=areas()) as lab:
        await lab.mobile(caller).start_call(200)
        await lab.mobile("lookout").expect("listening", call=reference)
        assert [call["reference"] for call in await lab.msc().calls()] == [reference]


@pytest.mark.lab(settings=areas())
async def test_a_cell_that_only_listens_starts_no_call(lab):
    await lab.mobile("lookout").run("call", 200)
    refusal = await lab.msc().expect("call.refused", cause=33)
    assert "is not an originating cell" in refusal["reason"]


@pytest.mark.settings(areas())
def test_a_group_id_names_no_call_by_chance(bench):
    call_table = bench.net.nodes["msc"].call_table
    west = call_table.create(call_table.gcr.by_reference[1200])
    assert call_table.find(200, Cell(1, 201)) is west
    east = call_table.create(call_table.gcr.by_reference[2200])
    assert [call_table.find(200, Cell(1, ci)) for ci in (102, 201, 202)] == [west, east, None]


@pytest.mark.parametrize(
    ("east", "message"),
    [
        (["1-102"], "group 200 in cell 1-102 is already in group.1..originating_cells"),
        (None, "group.2..cells: .*give each its own originating_cells"),
        (["1-101"], "group.2..originating_cells: this row's cells do not include cell 1-101"),
    ],
)
def test_an_originating_cell_belongs_to_one_area(east, message):
    with pytest.raises(ConfigError, match=message):
        configured(areas(east=east))
