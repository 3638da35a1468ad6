"""The widths of a schedule's passes."""

from dataclasses import replace

import pytest

import jaxmsp as msp
from random_models import lake


@pytest.mark.parametrize(
    ("workers", "paths"),
    [(1, [3, 4, 5, 6, 7, 8]), (2, [4, 4, 6, 6, 8, 8]), (4, [3, 4, 8, 8, 8, 8]), (64, [3, 4, 5, 6, 7, 8])],
)
def test_workers_that_share_a_pass_get_equally_many_paths(workers, paths):
    schedule = msp.solve(lake(), iterations=1).schedule
    schedule = replace(schedule, first_paths=3, cuts_for_a_path=1, most_paths=8, path_step=workers)
    assert [schedule.paths(cuts) for cuts in range(6)] == paths
    assert schedule.with_paths(5).paths(0) == 5
