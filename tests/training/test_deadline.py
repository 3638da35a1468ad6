"""Runs that end between two batches of LPs. The clock counts batches, so no test depends on real time."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.cli import main
from jaxmsp.examples import load
from jaxmsp.lp.lane import ExactLane
from jaxmsp.runtime.deadline import Deadline
from jaxmsp_kernels.core.certificates import certify
from random_models import lake

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no cuts")


class Clock:
    """Each look at the deadline takes `tick` seconds, and the one numbered `signal_at` gets a signal."""

    def __init__(self):
        self.now, self.tick, self.looks = 0.0, 1.0, 0
        self.signal_at, self.signal = None, signal.SIGINT

    def look(self):
        self.now, self.looks = self.now + self.tick, self.looks + 1
        if self.looks == self.signal_at:
            signal.raise_signal(self.signal)


@pytest.fixture
def clock(monkeypatch, tmp_path):
    clock, check = Clock(), Deadline.check
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(Deadline, "check", lambda deadline: (clock.look(), check(deadline)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield clock
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("method", "model"),
    [("sddp", lake), ("cupps", lake), ("bounds", lake), (msp.SDDP(regularise=True), lambda: load("newsvendor"))],
)
def test_a_run_that_ends_at_any_batch_is_valid_and_can_go_on(clock, method, model):
    model = model()
    optimum = msp.solve(model, "extensive").objective
    for limit in range(1, 26, 2):
        result = msp.solve(model, method, time_limit=limit, backend="highs", output="a.policy")
        assert result.status in ("time_limit", "optimal") and result.seconds["total"] <= limit + 6
        assert result.lower_bound is None or result.lower_bound <= optimum + 1e-6
        assert result.upper_bound is None or result.upper_bound >= optimum - 1e-6
        assert result.policy.estimate(5).paths == 5
        resumed = msp.solve(model, method, gap=1e-7, backend="highs", resume="a.policy")
        assert resumed.objective == pytest.approx(optimum)


def test_a_limit_in_the_first_iteration_gives_a_result(clock):
    result = msp.solve(load("hydrothermal"), time_limit=3, backend="highs")
    assert (result.status, result.iterations, result.upper_bound) == ("time_limit", 0, None)
    assert clock.looks < 8


def test_the_first_stage_is_that_of_the_policy_as_it_was_left(clock):
    model = load("newsvendor")
    for limit in range(1, 12):
        result = msp.solve(model, time_limit=limit, backend="highs")
        decision = result.policy.decide(0)
        assert result.first_stage == pytest.approx({name: decision[name] for name in result.first_stage})


def test_a_simulation_gives_the_paths_that_there_was_time_for(clock):
    clock.tick = 0.1
    result = msp.solve(load("newsvendor"), time_limit=0.1, simulate=10**9, backend="highs")
    assert 30 <= result.estimate.paths < 10**6 and result.seconds["total"] < 2.1
    assert any(f"{result.estimate.paths:,} of 1,000,000,000 paths" in note for note in result.notes)


@pytest.mark.parametrize("method", ["sd", msp.SD(replications=2), "sdlp", "msd"])
def test_a_sequential_policy_has_a_value_after_a_time_limit(clock, method):
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=10)
        if t == 0:
            return stage.cost(stock.outgoing)
        short = stage.variable("short", lower=0)
        stage.constraint(short + stock.incoming >= stage.random("demand", stats.norm(5, 1)))
        stage.cost(3 * short)

    clock.tick = 0.1
    result = msp.solve(msp.Model(msp.LinearGraph(2), build), method, time_limit=4, simulate=10**9, backend="highs")
    assert result.status == "time_limit" and result.objective == result.estimate.mean
    assert result.seconds["total"] < 7 and not any("unbounded" in note for note in result.notes)


def test_ctrl_c_ends_an_iteration_and_leaves_the_policy_free(clock):
    clock.signal_at = 5
    result = msp.solve(load("hydrothermal"), backend="highs", workers=1)  # each further team has a look of its own
    assert (result.status, result.iterations) == ("interrupted", 0) and clock.looks < 9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.warns(msp.JaxmspWarning, match="no cuts"):
        assert result.policy.estimate(3).paths == 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_the_closing_simulation_keeps_the_result(clock, capfd, number):
    clock.signal_at, clock.signal = 40, number
    options = ["--backend", "highs", "--simulate", "1e9", "--json", "--output", "a.policy"]
    assert main(["solve", "example:newsvendor", *options]) == 130
    result = json.loads(capfd.readouterr().out)
    assert (result["status"], result["objective"]) == ("interrupted", pytest.approx(100.5))
    assert Path("a.policy").exists() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigterm_ends_a_script_after_its_policy_is_saved(tmp_path):
    program = """
import signal, jaxmsp, jaxmsp.examples
model = jaxmsp.examples.load("hydrothermal")
jaxmsp.solve(model, backend="highs", output="a.policy", progress=lambda _: signal.raise_signal(signal.SIGTERM))
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -signal.SIGTERM
    msp.Policy.load(tmp_path / "a.policy", load("hydrothermal"), "highs")


def test_a_run_with_a_random_first_stage_may_end_inside_its_first_iteration():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=40)
        buy = stage.variable("buy", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + buy - stage.random("demand", msp.Discrete([10, 20, 30])))
        stage.cost((2 + t % 2) * buy)

    result = msp.solve(msp.Model(msp.LinearGraph(5), build), time_limit=0, backend="highs")
    assert (result.status, result.iterations) == ("time_limit", 0)


def test_a_batch_whose_lanes_need_solves_from_scratch_ends_between_two_of_them(clock, monkeypatch):
    solve_afresh = ExactLane.solve

    def never_certified(lanes, candidate, accuracy):
        return certify(lanes, candidate._replace(point=candidate.point * np.nan), accuracy)

    def slowly(*arguments):
        clock.now += 1
        return solve_afresh(*arguments)

    def build(stage, t):
        stock, short = stage.state("stock", initial=0, lower=0, upper=100), stage.variable("short", lower=0)
        if t:
            stage.constraint(stock.incoming + short >= stage.random("demand", msp.Discrete(np.arange(100.0))))
        stage.cost(3 * short if t else stock.outgoing)

    clock.tick = 0.0
    monkeypatch.setattr("jaxmsp.backends.highs.backend.certify", never_certified)
    monkeypatch.setattr(ExactLane, "solve", slowly)
    result = msp.solve(msp.Model(msp.LinearGraph(2), build), time_limit=20, backend="highs")
    assert result.status == "time_limit" and 20 <= result.seconds["total"] <= 23
