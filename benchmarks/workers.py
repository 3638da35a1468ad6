"""What a second core gains, and the share of a long run that is serial. Give the names of races, or none for two.

Both runs of a pair have two workers, so they do the same work and give the same bits. Compiling is left out.
"""

import json
import os
import subprocess
import sys
import threading
import time

import jaxmsp as msp
from harness import read, running_seconds, with_range
from jaxmsp.runtime import compiler
from jaxmsp.runtime.crew import Crew

BOUNDS = {"jade-52": 360.74e6, "plants-24": 20.45e6, "weather-12": 130e6, "brazil-120": 179e6}
RUNS = 3


def one_run(name: str) -> dict[str, float]:
    """Time is parallel while the main thread is in a call that has work for both workers."""
    compiler.own_process()
    run, parallel, depth = Crew.run, [0.0], [0]

    def timed(crew, work, homes, deadline=None):
        if threading.current_thread() is not threading.main_thread() or depth[0] or len(homes) < 2:
            return run(crew, work, homes, deadline)
        depth[0], start = 1, time.perf_counter() - compiler.COMPILER.seconds
        results = run(crew, work, homes, deadline)
        depth[0], parallel[0] = 0, parallel[0] + time.perf_counter() - compiler.COMPILER.seconds - start
        return results

    Crew.run = timed
    result = msp.solve(read(name), stop_at_bound=BOUNDS[name], workers=2)
    return {"bound": result.lower_bound, "seconds": running_seconds(result), "parallel": parallel[0]}


def pinned(name: str, cores: int) -> dict[str, float]:
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    command = [sys.executable, __file__, "--one-run", name]
    return json.loads(subprocess.check_output(command, preexec_fn=lambda: os.sched_setaffinity(0, chosen)))


if sys.argv[1:2] == ["--one-run"]:
    print(json.dumps(one_run(sys.argv[2])))
    sys.exit()
for name in sys.argv[1:] or ["jade-52", "plants-24"]:
    pairs = [(pinned(name, 1), pinned(name, 2)) for _ in range(RUNS)]
    assert len({run["bound"] for pair in pairs for run in pair}) == 1, "the cores have changed the result"
    seconds = with_range([two["seconds"] for _, two in pairs], ".1f")
    gain = with_range([one["seconds"] / two["seconds"] for one, two in pairs], ".2f")
    serial = with_range([1 - one["parallel"] / one["seconds"] for one, _ in pairs], ".1%")
    print(f"{name}: {seconds} s on two cores, {gain} times as fast as one. Serial on one core: {serial}", flush=True)
