"""Threads that take turns at their Python, and solve at once."""

import time
from threading import Barrier, Lock

import pytest

from jaxmsp.runtime.crew import ALONE
from jaxmsp.runtime.threads import on_threads
from jaxmsp.runtime.turns import taking_turns


def test_one_thread_has_the_turn_while_all_can_solve():
    turn, all_solving, inside, seen = Lock(), Barrier(3), set(), []

    def python(job):
        inside.add(job)
        time.sleep(0.01)
        seen.append(len(inside))
        inside.remove(job)

    def work(job):
        with taking_turns(turn):
            python(job)
            ALONE.run(lambda _: (all_solving.wait(60),), [0])
            python(job)

    on_threads(work, range(3), 3)
    assert seen == [1] * 6 and not turn.locked()


def test_a_job_that_fails_leaves_the_turn_to_the_others():
    turn = Lock()
    with pytest.raises(ZeroDivisionError), taking_turns(turn):
        ALONE.run(lambda job: (1 / job,), [0])
    assert not turn.locked()
