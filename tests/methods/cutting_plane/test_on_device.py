"""Passes that stay on the device, against the extensive form and against the host's own passes."""

import jax
import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.methods.cutting_plane import on_device, scheduling
from jaxmsp.runtime.placement import Placement
from jaxmsp.stages import lattice, stages
from jaxmsp_kernels.passes.scans import risk_weights
from jaxmsp_kernels.passes.store import with_cuts
from random_models import random_model


@pytest.fixture
def device(monkeypatch):
    """Treats the CPU as a device apart from the host, and every tree as a large one. Lists the passes there."""

    def apart(devices):
        placement = Placement(devices)
        placement.in_place = False
        return placement

    ran, iterate = [], on_device.DevicePasses.iterate
    monkeypatch.setattr(stages, "Placement", apart)
    monkeypatch.setattr(scheduling, "is_small", lambda _: False)
    monkeypatch.setattr(on_device.DevicePasses, "iterate", lambda *given: ran.append(1) or iterate(*given))
    return ran


def store(count):
    def build(stage, t):
        stock, bought = stage.state("stock", initial=3, lower=0, upper=12), stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([1, 4, 6])))
        stage.cost((2 + t % 3) * bought + 0.1 * stock.incoming + 1)

    return msp.Model(msp.LinearGraph(count, discount=0.9), build)


@pytest.mark.parametrize(
    ("model", "risk"),
    [
        (random_model(0, badly_scaled=True, sense="max"), msp.CVaR(0.3, 0.6)),
        (random_model(1, graph="markov"), msp.WorstCase()),
        (random_model(1, recourse=False), None),
    ],
)
def test_the_bound_reaches_the_extensive_form(device, model, risk):
    optimum = msp.solve(model, "extensive", risk=risk).objective
    result = msp.solve(model, msp.SDDP(paths=16), backend="simplex", risk=risk, iterations=40, output="saved.policy")
    assert len(device) >= 35
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert model.problem.sign * (result.objective - optimum) <= 1e-9 * abs(optimum)
    resumed = msp.solve(model, "sddp", backend="highs", risk=risk, iterations=1, resume="saved.policy")
    assert resumed.objective == pytest.approx(optimum, rel=1e-6)


def test_in_lock_step_the_transfers_do_not_grow_with_the_stages_or_the_lanes(device, monkeypatch):
    transfers, counts = [], []
    for name in ("device_put", "device_get"):
        move = getattr(jax, name)
        monkeypatch.setattr(
            jax, name, lambda tree, *rest, move=move: transfers.extend(jax.tree.leaves(tree)) or move(tree, *rest)
        )
    monkeypatch.setattr(stages, "Placement", lambda devices: Placement(devices, lock_step=True))
    for count, paths in ((3, 4), (7, 32)):
        seen, model = [], store(count)
        with jax.transfer_guard("disallow"):  # so no transfer escapes the count
            result = msp.solve(
                model,
                msp.SDDP(paths=paths),
                backend="simplex",
                iterations=12,
                progress=lambda _, seen=seen: seen.append(len(transfers)),
            )
        assert result.lower_bound == pytest.approx(msp.solve(model, "extensive").objective)
        assert result.fallbacks == 0
        counts.append(seen[11] - seen[10])
    assert 0 < counts[0] == counts[1] < 25


def test_a_store_grows_and_a_simulation_agrees_with_the_host(device, monkeypatch):
    monkeypatch.setattr(lattice, "FIRST_CAPACITY", 64)
    model = random_model(0)
    result = msp.solve(model, msp.SDDP(paths=60), backend="simplex", iterations=40)
    assert result.lower_bound == pytest.approx(msp.solve(model, "extensive").objective, rel=1e-6)
    on_the_host = result.policy.simulate(50, seed=3).totals.mean()
    assert result.policy.estimate(50, seed=3).mean == pytest.approx(on_the_host, rel=1e-8)


def test_the_device_selects_as_the_host_does():
    rng, host, mirror = np.random.default_rng(0), Cuts(2), Cuts(2)
    for cuts in (host, mirror):
        cuts.add_lower_bound(-30)
    with jax.enable_x64():
        held, add = lattice._store(mirror, 256), jax.jit(with_cuts)
        for turn in range(20):
            points = rng.uniform(-1, 1, (6, 2))[[0, 1, 2, 1, 3, 4, 5, 0]]
            cuts = points, (points**2).sum(axis=1) - 5 / (1 + turn // 2) ** 2, 2 * points
            host.add(*cuts)
            held = add(held, cuts, np.ones(8, bool))
    held = jax.device_get(held)
    mirror.adopt(held.rows[: held.sizes[0]], *(part[: held.sizes[1]] for part in held[3:6]))
    assert len(mirror.active()) == len(host.active()) < len(host.rows) == len(mirror.rows)
    points = rng.uniform(-1, 1, (100, 2))
    assert mirror.values(points) == pytest.approx(host.values(points), abs=1e-12)


@pytest.mark.parametrize("risk", [msp.Expectation(), msp.CVaR(0.25, 0.5), msp.CVaR(1), msp.WorstCase()])
def test_the_devices_risk_weights_are_the_hosts(risk):
    costs, chances = np.array([3.0, 9, 1, 7, 20]), np.array([0.3, 0.1, 0.2, 0.4, 0])
    with jax.enable_x64():
        weights = risk_weights(*jax.device_put((costs, 0.9 * chances)), *on_device._as_tail(risk))
    assert np.asarray(weights) == pytest.approx([*(0.9 * risk(costs[:4], chances[:4])), 0])
