"""No verdict and no figure depends on the wall clock or on the length of a run."""

import time

import pytest

from vgcs_lab import ExpectationError, Lab


@pytest.mark.parametrize("processes", [False, True])
@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_step_of_the_wall_clock_changes_no_verdict(monkeypatch, processes, step):
    wall_clock = time.time
    async with Lab(processes=processes) as lab:
        monkeypatch.setattr(time, "time", lambda: wall_clock() + step)
        await lab.mobile("driver").call(200)
        monkeypatch.setattr(time, "time", wall_clock)
        with pytest.raises(ExpectationError, match=r"came: +call\.started"):
            await lab.msc().expect_no("call.started", within=5)
        await lab.mobile("driver").expect("talking", by=60)
