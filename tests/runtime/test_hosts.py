"""Many devices, and real processes that meet on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.cli import main
from jaxmsp.runtime.threads import cores

PATIENCE = 180  # seconds; a loaded machine needs many of them to compile
SHARDED = "example:production", "--backend", "simplex", "--gap", "1e-9"
ENDLESS = "example:hydrothermal", "--backend", "highs", "--iterations", "1000000"


@pytest.fixture
def start():
    """Starts `jaxmsp solve`, and ends whatever is left of it after the test."""
    started = []

    def start(*arguments, devices=1, cores=None):
        settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "XDG_CACHE_HOME": os.getcwd()}
        heeding = "import signal; signal.signal(2, signal.default_int_handler); import sys, jaxmsp.cli as cli;"
        if cores:
            heeding = f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}]); {heeding}"
        command = [sys.executable, "-c", f"{heeding} sys.exit(cli.main())", "solve", "--json", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=os.environ | settings, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def pair(start, monkeypatch):
    """Starts two processes of one run. `first` and `second` are the options of only one."""
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX would exchange lanes on the address of this host's name, which is not a loopback address")
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)

    def pair(*arguments, first=(), second=(), cores=(None, None)):
        with socket.create_server(("127.0.0.1", 0)) as free:
            cluster = "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2
        return [
            start(*arguments, *cluster, "--process-id", i, *own, cores=cores[i])
            for i, own in enumerate((first, second))
        ]

    return pair


def ended(process):
    out, err = process.communicate(timeout=PATIENCE)
    return process.returncode, out and json.loads(out), err


def await_checkpoint(processes):
    deadline = time.monotonic() + PATIENCE
    while not Path("a.policy").exists():
        assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
        time.sleep(0.1)


def check_sharded(result, device):
    optimum = msp.solve(examples.load("production"), "extensive").objective
    assert (result["status"], result["device"], result["lp_solves"]["highs"]) == ("optimal", device, 0)
    assert result["objective"] == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("devices", [2, 4])
def test_many_devices_find_the_same_bound(start, devices):
    code, result, err = ended(start(*SHARDED, devices=devices))
    assert code == 0, err
    check_sharded(result, f"cpu x{devices}")


def test_two_processes_find_the_same_bound_and_only_the_first_reports(pair):
    first, second = map(ended, pair(*SHARDED, first=("--output", "a.policy"), second=("--output", "b.policy")))
    assert (first[0], second[:2]) == (0, (0, "")), first[2] + second[2]
    check_sharded(first[1], "cpu x2")
    assert [path.name for path in Path().glob("*.policy")] == ["a.policy"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity") or cores() < 2, reason="it gives two cores to a process")
@pytest.mark.parametrize(("options", "workers", "teams"), [((), 3, 2), (("--workers", 8), 8, 2)])
def test_processes_with_unequal_cores_find_the_bits_of_one_process(pair, options, workers, teams):
    command = "example:hydrothermal", "--backend", "highs", "--iterations", 3, *options
    first, second = map(ended, pair(*command, cores=(1, 2)))
    assert (first[0], second[0]) == (0, 0), first[2] + second[2]
    assert (first[1]["schedule"]["workers"], first[1]["schedule"]["teams"]) == (workers, teams)
    alone = msp.solve(examples.load("hydrothermal"), backend="highs", iterations=3, workers=workers)
    assert (first[1]["objective"], first[1]["lp_solves"]) == (alone.objective, alone.lp_solves)


def test_the_clock_of_one_process_stops_both(pair):
    first, second = map(ended, pair(*ENDLESS, second=("--time-limit", 0.5)))
    assert (first[0], first[1]["status"], second[0]) == (0, "time_limit", 0)


def test_processes_with_other_options_are_refused(pair):
    for code, _, err in map(ended, pair(*ENDLESS, second=("--seed", 1))):
        assert code == 2 and "The processes differ" in err


@pytest.mark.parametrize("victim", [0, 1])
def test_a_death_ends_the_other_process(pair, victim):
    processes = pair(*ENDLESS, "--output", "a.policy")
    await_checkpoint(processes)
    processes[victim].kill()
    code, result, err = ended(processes[1 - victim])
    said_by_jax = victim == 0 and code == -signal.SIGABRT and "another task died" in err
    assert not result and (said_by_jax or (code == 4 and "lost contact" in err)), err
    resumed = msp.solve(examples.load("hydrothermal"), backend="highs", iterations=1, resume="a.policy")
    assert resumed.lower_bound > msp.solve(examples.load("hydrothermal"), backend="highs", iterations=1).lower_bound


def test_ctrl_c_on_one_process_stops_both(pair):
    processes = pair(*ENDLESS, "--output", "a.policy")
    await_checkpoint(processes)
    processes[1].send_signal(signal.SIGINT)
    first, second = map(ended, processes)
    assert (first[0], first[1]["status"], second[0]) == (130, "interrupted", 130)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--distributed", "srun"),
        ("--processes 2", "give all three"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:7000 --processes 2 --process-id 2", "counts from 0"),
    ],
)
def test_wrong_options_are_refused_before_anything_connects(options, complaint, capfd, monkeypatch):
    monkeypatch.setattr("jaxmsp.cli.hosts._connect", lambda _: pytest.fail("it tried to connect"))
    for variable in ("OMPI_MCA_orte_hnp_uri", "SLURM_STEP_NODELIST"):
        monkeypatch.delenv(variable, raising=False)
    assert main(["solve", "example:newsvendor", *options.split()]) == 2
    assert complaint in capfd.readouterr().err


def test_devices_that_exchange_only_cuts_find_the_bound_of_one(start):
    def build(stage, t):
        stock, bought = stage.state("stock", initial=3, lower=0, upper=8), stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([1, 2, 4, 6])))
        stage.cost((2 + t % 3) * bought + 0.3 * stock.outgoing)

    model = msp.Model(msp.LinearGraph(12), build)  # its tree is too large for whole passes
    msp.write(model, "stock.sof.json")
    code, sharded, err = ended(start("stock.sof.json", "--backend=simplex", "--paths=8", "--iterations=30", devices=2))
    assert code == 0, err
    assert (sharded["device"], sharded["fallbacks"]) == ("cpu x2", 0)
    assert sharded["lower_bound"] == pytest.approx(msp.solve(model, backend="highs", iterations=40).lower_bound)
