import os
import subprocess
import sys
from contextvars import ContextVar
from threading import Barrier

import pytest

from jaxmsp.runtime.threads import cores, free_cores, on_threads

FORKING = """
import os, signal, time
from jaxmsp.runtime.threads import on_threads
on_threads(time.sleep, [0, 0], 2)
time.sleep(0.2)  # the pool's thread falls idle
if os.fork() == 0:
    signal.alarm(10)
    os._exit(on_threads(abs, [-1, -2], 2) != [1, 2])
raise SystemExit(os.wait()[1] != 0)
"""


def test_a_job_has_its_callers_context_on_every_thread():
    setting, both = ContextVar("setting", default="default"), Barrier(2)

    def work(job):
        both.wait(60)
        return setting.get()

    setting.set("the caller's")
    assert on_threads(work, range(2), 2) == ["the caller's"] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    assert subprocess.run([sys.executable, "-c", FORKING], capture_output=True).returncode == 0


def test_a_core_is_free_unless_another_thread_has_a_job():
    both = Barrier(2)

    def work(job):
        both.wait(60)
        (free,) = set(on_threads(lambda _: free_cores(), [0], 1))
        both.wait(60)
        return free

    assert on_threads(work, [0, 1], 2) == [max(cores() - 1, 1)] * 2
    assert free_cores() == cores()
