import errno
import json
import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.cli import main
from jaxmsp.methods.cutting_plane.nested_benders import NestedBenders
from jaxmsp.methods.cutting_plane.trainer import open_passes
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.policy.files import saving
from jaxmsp.training import checkpoints
from saved_models import RISK, reservoir, train


@dataclass(frozen=True)
class Unproven(msp.SDDP):
    """Stands for a sequential method, with arrays in its memory."""

    name = "unproven"
    has_bound = False

    def start(self, task):
        return Remembering(task, open_passes(task, CutGenerator()), CutGenerator())


class Remembering(NestedBenders):
    resumed_with = None

    def memory(self):
        return {"seen": np.eye(2, dtype=bool), "none": np.empty((0, 3)), "count": np.int64(3), "best": -np.inf}

    def resume(self, memory):
        Remembering.resumed_with = memory


@pytest.fixture
def every_iteration(monkeypatch):
    monkeypatch.setattr(checkpoints, "FIRST_PAUSE", 0)
    monkeypatch.setattr(checkpoints, "PAUSE_FOR_A_SAVE", 0)


def origin(path, model):
    return saving.read(path, model.problem).origin


def fill_the_disk(monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


def test_resuming_loses_no_cut_and_continues_the_random_stream():
    model = examples.load("hydrothermal")
    train(model, iterations=4, output="whole.policy")
    first = train(model, iterations=2, output="a.policy")
    second = train(model, iterations=2, resume="a.policy", output="a.policy")
    assert second.history[0].objective >= first.lower_bound
    assert origin("a.policy", model).memory["rng"] == origin("whole.policy", model).memory["rng"]
    assert origin("a.policy", model).iterations == 4
    for old, new in zip(first.policy._stages.costs_to_go, second.policy._stages.costs_to_go):
        assert set(map(tuple, old.rows.array)) <= set(map(tuple, new.rows.array))


@pytest.mark.parametrize("method", ["sddp", "doasa", "cupps"])
def test_cutting_plane_methods_take_over_each_others_cuts(method):
    first = train(reservoir(), gap=1e-9, output="a.policy")
    assert any(cost_to_go.origins for cost_to_go in first.policy._stages.costs_to_go)
    resumed = train(reservoir(), method, iterations=1, resume="a.policy")
    assert resumed.lower_bound == pytest.approx(msp.solve(reservoir(), "extensive").objective)


def test_a_policy_that_is_saved_later_or_again_can_be_resumed():
    model, result = reservoir(), train(reservoir(), gap=1e-9)
    result.policy.save("a.policy")
    msp.Policy.load("a.policy", model, "highs").save("b.policy")
    assert train(model, iterations=1, resume="b.policy").lower_bound == pytest.approx(result.lower_bound)


@pytest.mark.parametrize("change", [{"risk": RISK}, {"future_bound": 0}, {"seed": 1}, {"samples": 4}])
def test_resuming_needs_the_same_data(change):
    model, options = reservoir(stats.uniform(20, 60)), {"samples": 3, "iterations": 1}
    first = train(model, output="a.policy", **options)
    assert train(model, resume="a.policy", **options).objective >= first.objective
    with pytest.raises(msp.InputError, match=r"a\.policy: the policy was trained on other data"):
        train(model, resume="a.policy", **options | change)


def test_single_and_multi_cuts_do_not_mix():
    train(reservoir(), msp.SDDP(cuts="multi"), iterations=1, output="a.policy")
    with pytest.raises(msp.InputError, match=r"a\.policy: node 0 was trained with cuts=.multi"):
        train(reservoir(), resume="a.policy")


def test_cuts_that_prove_nothing_resume_only_their_own_method():
    train(reservoir(), Unproven(), iterations=1, output="a.policy")
    with pytest.raises(msp.InputError, match=r"a\.policy: the policy was trained by unproven"):
        train(reservoir(), resume="a.policy")
    train(reservoir(), Unproven(), iterations=1, resume="a.policy")
    np.testing.assert_equal(Remembering.resumed_with, Remembering.memory(None))
    with pytest.raises(msp.InputError, match="no bound from cuts"):
        train(reservoir(), Unproven(), stop_at_bound=1)


@pytest.mark.parametrize(("method", "name"), [("sddp", "battery"), ("sd", "newsvendor"), ("sdlp", "production")])
def test_checkpoints_do_not_change_a_run(every_iteration, method, name):
    plain, saved = (train(examples.load(name), method, iterations=6, output=output) for output in (None, "a.policy"))
    assert [at.objective for at in saved.history] == pytest.approx([at.objective for at in plain.history])


@pytest.mark.parametrize("output", ["missing/a.policy", "."])
def test_the_output_is_checked_before_training(output):
    seen = []
    with pytest.raises(msp.InputError, match="cannot be written"):
        train(reservoir(), output=output, progress=seen.append)
    assert (seen, os.listdir()) == ([], [])


def test_a_full_disk_keeps_the_last_checkpoint_and_the_result(every_iteration, monkeypatch):
    model = examples.load("hydrothermal")
    with pytest.warns(msp.JaxmspWarning, match="No space left") as caught:
        result = train(
            model, iterations=5, output="a.policy", progress=lambda at: at.iteration == 3 and fill_the_disk(monkeypatch)
        )
    assert len(caught) == 2  # once while training, and once at the end
    assert (result.iterations, result.unsaved, origin("a.policy", model).iterations) == (5, True, 2)
    assert os.listdir() == ["a.policy"]


def test_the_command_prints_the_result_and_fails_when_it_cannot_save(monkeypatch, capfd):
    fill_the_disk(monkeypatch)
    code = main(["solve", "example:newsvendor", "--backend", "highs", "--output", "a.policy", "--json"])
    out, err = capfd.readouterr()
    assert (code, json.loads(out)["objective"]) == (2, pytest.approx(100.5))
    assert "not saved" in err and not Path("a.policy").exists()


def test_ctrl_c_saves_and_reports():
    model, before = examples.load("hydrothermal"), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = train(model, output="a.policy", progress=lambda at: at.iteration == 2 and signal.raise_signal(2))
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert train(model, iterations=1, resume="a.policy").lower_bound >= result.lower_bound
