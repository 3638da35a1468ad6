"""Passes that are compiled scans, against the extensive form and against the Python loop."""

import jax
import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.cutting_plane import on_device
from jaxmsp.methods.cutting_plane.doasa import Automatic
from jaxmsp_kernels.passes.lattice import tail_weights
from random_models import random_model
from scheduled import LARGE_TREE, scheduled

ON_DEVICE = scheduled(msp.SDDP, device="apart", on_device=True, teams=1, **LARGE_TREE)


def store(count):
    def build(stage, t):
        stock, bought = stage.state("stock", initial=3, lower=0, upper=12), stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([1, 4, 6])))
        stage.cost((2 + t % 3) * bought + 0.1 * stock.incoming + 1)

    return msp.Model(msp.LinearGraph(count, discount=0.9), build)


def lakes(penalty):
    """Its data are generic, so each LP has one solution and one dual, whichever basis it starts from."""
    rng = np.random.default_rng(0)
    inflows, prices = rng.uniform(0, 9, (4, 48, 2)), rng.uniform(1, 9, (4, 3))

    def build(stage, t):
        level = stage.state("level", shape=2, initial=[5.3, 7.1], lower=0, upper=[11.7, 14.9])
        release, spill = (
            stage.variable("release", shape=2, lower=0, upper=8.3),
            stage.variable("spill", shape=2, lower=0),
        )
        fuel, short = stage.variable("fuel", shape=3, lower=0, upper=2.1), stage.variable("short", lower=0)
        inflow = stage.random("inflow", msp.Discrete(inflows[t]))
        stage.constraint(level.outgoing == level.incoming + inflow - release - spill)
        stage.constraint(release @ [1, 0.83] + fuel.sum() + short == 12.4)
        stage.cost(prices[t] @ fuel + penalty * short + release @ [0.011, 0.023] + spill @ [0.037, 0.041])

    return msp.Model(msp.LinearGraph(4), build)


@pytest.mark.parametrize(
    ("model", "risk"),
    [
        (random_model(0, badly_scaled=True, sense="max"), msp.CVaR(0.3, 0.6)),
        (random_model(1, graph="markov"), msp.WorstCase()),
        (random_model(1, recourse=False), None),
    ],
)
def test_the_bound_reaches_the_extensive_form(model, risk):
    optimum = msp.solve(model, "extensive", risk=risk).objective
    result = msp.solve(model, ON_DEVICE(paths=16), backend="simplex", risk=risk, iterations=40, output="saved.policy")
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert model.problem.sign * (result.objective - optimum) <= 1e-9 * abs(optimum)
    resumed = msp.solve(model, "sddp", backend="highs", risk=risk, iterations=1, resume="saved.policy")
    assert resumed.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("penalty", [31.0, 1e9])
def test_both_drivers_make_the_same_cuts_from_stored_duals(penalty):
    class KeepingAll(Automatic):
        """The loop selects among the cuts after each step, and the scan only after its pass."""

        def schedule(self, passes):
            for cost_to_go in passes.stages.costs_to_go:
                cost_to_go.select = False
            return super().schedule(passes)

    def cuts(on_device):
        method = scheduled(KeepingAll, device="apart", on_device=on_device, teams=1, most_paths=2, **LARGE_TREE)()
        result = msp.solve(lakes(penalty), method, backend="simplex", risk=msp.CVaR(0.4, 0.5), iterations=3)
        assert result.history[-1].lanes_bounded > result.history[-1].lp_solves / 3
        points = np.random.default_rng(0).uniform(0, 11, (50, 2))
        return np.array([result.policy.cost_to_go(node, {"level": points}).value for node in range(3)])

    assert cuts(True) == pytest.approx(cuts(False), rel=1e-7)


def test_capped_pivots_on_the_device_give_valid_cuts():
    method = scheduled(device="apart", on_device=True, teams=1, most_paths=2, first_pivots=0.5, **LARGE_TREE)()
    result = msp.solve(lakes(31.0), method, backend="simplex", iterations=5)
    assert result.history[-1].lanes_bounded > 5 * 2 * 3 * 32  # stored duals bound 32 lanes of a path's step
    assert result.lower_bound <= msp.solve(lakes(31.0), "sddp", backend="highs", iterations=12).lower_bound


def test_in_lock_step_the_transfers_do_not_grow_with_the_stages_or_the_lanes(monkeypatch):
    transfers, counts = [], []
    for name in ("device_put", "device_get"):
        move = getattr(jax, name)
        monkeypatch.setattr(
            jax, name, lambda tree, *rest, move=move: transfers.extend(jax.tree.leaves(tree)) or move(tree, *rest)
        )
    method = scheduled(msp.SDDP, device="lock step", on_device=True, teams=1, **LARGE_TREE)
    for count, paths in ((3, 4), (7, 32)):
        seen, model = [], store(count)
        with jax.transfer_guard("disallow"):  # so no transfer escapes the count
            result = msp.solve(
                model,
                method(paths=paths),
                backend="simplex",
                iterations=12,
                progress=lambda _, seen=seen: seen.append(len(transfers)),
            )
        assert result.lower_bound == pytest.approx(msp.solve(model, "extensive").objective)
        assert result.fallbacks == 0
        counts.append(seen[11] - seen[10])
    assert 0 < counts[0] == counts[1] < 25


def test_the_room_for_cuts_grows_and_a_simulation_agrees_with_the_host():
    model = random_model(0)
    result = msp.solve(model, ON_DEVICE(paths=250), backend="simplex", iterations=40)
    assert result.lower_bound == pytest.approx(msp.solve(model, "extensive").objective, rel=1e-6)
    on_the_host = result.policy.simulate(50, seed=3).totals.mean()
    assert result.policy.estimate(50, seed=3).mean == pytest.approx(on_the_host, rel=1e-8)


@pytest.mark.parametrize("risk", [msp.Expectation(), msp.CVaR(0.25, 0.5), msp.CVaR(1), msp.WorstCase()])
def test_the_devices_risk_weights_are_the_hosts(risk):
    costs, chances = np.array([3.0, 9, 1, 7, 20]), np.array([0.3, 0.1, 0.2, 0.4, 0])
    with jax.enable_x64():
        weights = tail_weights(*jax.device_put((costs, 0.9 * chances)), *on_device._as_tail(risk))
    assert np.asarray(weights) == pytest.approx([*(0.9 * risk(costs[:4], chances[:4])), 0])
