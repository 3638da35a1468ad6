import json

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.examples import newsvendor
from jaxmsp.methods.sequential import incumbent as incumbent_rule
from jaxmsp.methods.sequential import sd_run
from jaxmsp.methods.sequential.sd import SD, SDR
from jaxmsp.methods.sequential.sd_statistics import lower_estimate, passes_bootstrap
from jaxmsp.stages.duals import table as dual_table
from jaxmsp.stages.stages import open_context
from jaxmsp.training.task import Task

PRICES = np.array([1.0, 1.5])
pytestmark = pytest.mark.filterwarnings("error::jaxmsp.errors.JaxmspWarning")


def farm(stage, t):
    """Negative costs, and randomness in a side, a bound, a coefficient and a cost of the state, and the constant."""
    land = stage.state("land", initial=0, lower=0, upper=10, shape=2)
    if t == 0:
        stage.cost(PRICES @ land.outgoing)
        return
    growth = stage.random("growth", msp.Discrete([0.5, 1, 2]))
    need = stage.random("need", msp.Discrete([2, 5, 9], [0.3, 0.5, 0.2]))
    sold, bought = stage.variable("sold", lower=0, upper=need), stage.variable("bought", lower=0)
    stage.constraint(growth * land.incoming[0] + land.incoming[1] + bought - sold >= need)
    stage.cost(4 * bought - 2 * sold + 0.1 * growth * land.incoming[1] - need)


def recourse(land, growth, need):
    harvest = growth * land[0] + land[1]
    best = linprog([-2, 4], [[1, -1]], [harvest - need], bounds=[(0, need), (0, None)])
    return best.fun + 0.1 * growth * land[1] - need


def all_bounds(land, growth, need):
    """The bounds of the dual's three vertices, whose prices of the harvest are 0, 2 and 4."""
    short = need - growth * land[0] - land[1]
    return np.array([-2 * need, 2 * short, 4 * short]) + 0.1 * growth * land[1] - need


FARM = msp.Model(msp.LinearGraph(2), farm)
# The value of deciding on nothing. Gaps are shares of what planning gains over it: the farm's optimum is near 0.
WITH_IDLE_VALUES = [(FARM, 14.7), (newsvendor.model, 0.0)]


def start(model, method, seed=0):
    problem = model.problem
    context = open_context(msp.Backend("highs"))
    return method.start(Task(problem, msp.Samples(), measures_by_node(problem, None), 1e-4, seed, context))


def trained(method, iterations):
    trainer = start(FARM, method)
    for _ in range(iterations):
        trainer.iterate()
    return trainer


def sample(run):
    return run.table.arrays()["features"][:, 1:], run.table.counts


def sample_mean(run, land):
    outcomes, counts = sample(run)
    return np.average([all_bounds(land, *outcome).max() for outcome in outcomes], weights=counts)


def solve(model, method="sd", **options):
    return msp.solve(model, method, backend="highs", **options)


def test_the_table_gives_each_observation_its_best_dual():
    run = trained(SD(), 60).runs[0]
    outcomes, counts = sample(run)
    assert (len(run.table), len(counts), counts.sum()) == (3, 9, 60)
    lands, everything = np.random.default_rng(0).uniform(0, 10, (5, 2)), np.arange(9)
    for land, winners in zip(lands, run.table.argmax(lands, everything)):
        minorants = run.table.minorants(winners, everything)
        intercepts, slopes = minorants[:, 0], minorants[:, 1:]
        assert intercepts + slopes @ land == pytest.approx([recourse(land, *outcome) for outcome in outcomes])


def rescaled(cut, anchor, outcome, k, lower_bound, first_cost):
    """(13), for each dual that is the best at the anchor. A distant lower bound is mixed with that dual's."""
    at_zero, heights = all_bounds([0, 0], *outcome), all_bounds(anchor, *outcome)
    minorants = np.column_stack([at_zero, *(all_bounds(unit, *outcome) - at_zero for unit in np.eye(2))])
    size, above = abs(heights.max()) + abs(first_cost), heights.max() - lower_bound
    share = size / above if above > size else 1.0
    stand_ins = share * np.array([lower_bound, 0, 0]) + (1 - share) * minorants[heights > heights.max() - 1e-7]
    return (k - 1) / k * cut + stand_ins / k


def test_each_iteration_follows_the_paper():
    trainer, accepted = trained(SD(), 12), []
    run = trainer.runs[0]
    assert len(run.table) == 3  # so the stored duals give the exact cost
    run.incumbent, run.anchors[0] = sd_run.Decision(np.array([10.0, 10.0]), 25.0), 10  # far off, so some steps succeed
    run.predicted = run.value(run.candidate) - run.value(run.incumbent)
    for k in range(13, 50):
        cuts, anchors, weight = run.cuts.copy(), run.anchors.copy(), run.weight
        candidate, incumbent = run.candidate, run.incumbent
        predicted, term, counts = run.value(candidate) - run.value(incumbent), run.term, run.table.counts.copy()
        trainer.iterate()
        (outcome,) = sample(run)[0][run.table.counts > np.pad(counts, (0, len(run.table.counts) - len(counts)))]

        new, old = (point.cost + sample_mean(run, point.state) for point in (candidate, incumbent))
        assert (run.value(candidate), run.value(incumbent)) == pytest.approx((new, old))
        if abs(new - old - incumbent_rule.REALISED * predicted) > 1e-7:
            accepted.append(new - old < incumbent_rule.REALISED * predicted)
            assert run.incumbent is (candidate if accepted[-1] else incumbent)
            if -predicted <= incumbent_rule.PROXIMAL_GAP * term.money:
                assert run.weight == max(weight * incumbent_rule.SHRINK, min(weight, 1))
            elif not accepted[-1]:
                assert run.weight == weight * incumbent_rule.GROW
            elif term.at(candidate.state) >= -incumbent_rule.BINDING * predicted:
                assert run.weight == weight * incumbent_rule.SHRINK
            else:
                assert run.weight == weight
        for cut, anchor in zip(run.cuts[1:-1], run.anchors[1:-1]):
            before = cuts[(anchors == anchor).all(axis=1)]
            expected = np.vstack([rescaled(old, anchor, outcome, k, run.lower_bound, incumbent.cost) for old in before])
            assert np.isclose(expected, cut).all(axis=1).any()
        assert len(run.cuts) <= 2 + 3
        for land in ([0, 0], [10, 10], [3, 7], [9, 1]):
            assert (run.cuts @ [1, *land]).max() <= sample_mean(run, land) + 1e-9
    assert set(accepted) == {True, False}


def test_a_full_table_replaces_duals_and_stays_valid(monkeypatch):
    monkeypatch.setattr(dual_table, "MOST_DUALS", 2)
    run = trained(SD(), 40).runs[0]
    assert len(run.table) == 2
    for land in ([0, 0], [10, 10], [3, 7]):
        assert (run.cuts @ [1, *land]).max() <= sample_mean(run, land) + 1e-9


def test_resampling_averages_over_the_kept_observations():
    run, rng = trained(SD(), 60).runs[0], np.random.default_rng(0)
    outcomes, counts = sample(run)
    assert SDR(start_at=61).counted(counts, rng) is counts
    draws = np.array([SDR(start_at=60).counted(counts, rng) for _ in range(500)])
    assert (draws <= counts).all()
    assert draws.sum(axis=1).mean() == pytest.approx(0.6 * 60, rel=0.02)
    land, kept = np.array([2.0, 3.0]), draws[0] * (np.arange(9) % 2)
    expected = np.average([recourse(land, *outcome) for outcome in outcomes], weights=kept)
    assert run.cuts_at(land[None], kept)[0] @ [1, *land] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(2))
def test_the_noise_of_resampling_stays_out_of_the_decision(instances, seed):
    result = msp.solve(msp.read(instances / "smps" / "baa99"), "sdr", iterations=1000, seed=seed)
    assert result.objective == pytest.approx(-238.7782985, rel=0.004)


def test_the_lower_estimate_is_the_optimum_of_the_sample():
    run = trained(SD(), 30).runs[0]
    outcomes, counts = sample(run)
    rows, sides = [], []
    for own, outcome in zip(np.eye(len(counts)), outcomes):
        at_zero = all_bounds([0, 0], *outcome)
        slopes = np.array([all_bounds(unit, *outcome) - at_zero for unit in np.eye(2)]).T
        rows += [np.append(slope, -own) for slope in slopes]
        sides += list(-at_zero)
    bounds = [(0, 10)] * 2 + [(None, None)] * len(counts)
    optimum = linprog(np.append(PRICES, counts / 30), rows, sides, bounds=bounds).fun
    assert optimum - 1e-3 <= lower_estimate(run) <= optimum + 1e-9


def test_the_bootstrap_rejects_a_poor_incumbent():
    run = trained(SD(), 60).runs[0]
    run.incumbent, run.anchors[0] = sd_run.Decision(np.zeros(2), 0.0), 0
    assert not passes_bootstrap(run, 1e-4, np.random.default_rng(0))


@pytest.mark.parametrize("method", [SD(), SDR(start_at=50)])
@pytest.mark.parametrize(("model", "idle"), WITH_IDLE_VALUES)
def test_the_objective_is_the_exact_value_of_a_good_policy(model, idle, method):
    optimum, result = msp.solve(model, "extensive").objective, solve(model, method, iterations=200)
    assert -1e-7 <= model.problem.sign * (result.objective - optimum) <= 0.03 * abs(idle - optimum)
    assert (result.lower_bound, result.upper_bound)[:: int(model.problem.sign)] == (None, result.objective)


def test_the_objective_belongs_to_the_reported_decision():
    result = solve(FARM, iterations=5)
    land = np.array([value for name, value in result.first_stage.items() if name.startswith("land")])
    outcomes, probabilities = FARM.problem.nodes[1].noise.outcomes()
    assert result.objective == pytest.approx(PRICES @ land + probabilities @ [recourse(land, *w) for w in outcomes])


def test_continuous_demand_stops_by_itself_and_is_valued_out_of_sample():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=200)
        if t == 0:
            stage.cost(-1 * stock.outgoing)
        else:
            sold = stage.variable("sold", lower=0, upper=stage.random("demand", stats.uniform(0, 100)))
            stage.constraint(sold <= stock.incoming)
            stage.cost(4 * sold)

    result = msp.solve(
        msp.Model(msp.LinearGraph(2), build, sense="max"), SD(tolerance=0.01), simulate=3000, backend="highs"
    )
    (order,) = result.first_stage.values()
    assert result.status == "converged"
    assert order == pytest.approx(75, abs=6)
    assert (result.objective, result.estimate.paths) == (result.estimate.mean, 3000)
    assert result.objective == pytest.approx(3 * order - order**2 / 50, abs=2 * result.estimate.half_width)
    assert result.lower_bound is result.upper_bound is None


@pytest.mark.parametrize(("model", "idle"), WITH_IDLE_VALUES)
def test_replications_bracket_the_optimum(model, idle):
    optimum, result = msp.solve(model, "extensive").objective, solve(model, SD(replications=6), iterations=50)
    report, sign = result.replications, model.problem.sign
    assert (report.count, report.value) == (6, result.objective)
    assert sign * (report.optimistic.mean - optimum) <= report.optimistic.half_width
    assert -1e-7 <= sign * (report.value - optimum) <= report.gap < 0.5 * abs(idle - optimum)
    assert json.loads(json.dumps(result.to_json()))["replications"]["gap"] == report.gap


def capacity(most):
    def build(stage, t):
        built = stage.state("built", initial=0, lower=0, upper=most)
        if t == 0:
            stage.cost(built.outgoing)
        else:
            stage.constraint(built.incoming >= stage.random("peak", msp.Discrete([1, 4, 7])), name="cover")

    return msp.Model(msp.LinearGraph(2), build)


def test_an_infeasible_second_stage_gives_feasibility_cuts():
    assert solve(capacity(10), iterations=30).objective == pytest.approx(7)
    with pytest.raises(msp.NoOptimumError, match="infeasible"):
        solve(capacity(5), iterations=30)


def test_a_resumed_run_goes_on_as_if_it_had_not_stopped():
    whole = solve(FARM, SDR(replications=2, start_at=5), iterations=30)
    solve(FARM, SDR(replications=2, start_at=5), iterations=20, output="farm.policy")
    resumed = solve(FARM, SDR(replications=2, start_at=5), iterations=10, resume="farm.policy")
    assert resumed.history[-1].objective == pytest.approx(whole.history[-1].objective)
    assert resumed.first_stage == pytest.approx(whole.first_stage)
    with pytest.raises(msp.InputError, match="replications=2"):
        solve(FARM, SDR(), iterations=1, resume="farm.policy")


def random_cost(first_stage):
    def build(stage, t):
        x = stage.state("x", initial=0, lower=0, upper=1)
        if t == (0 if first_stage else 1):
            stage.cost(stage.random("price", msp.Discrete([1, 2])) * x.outgoing)

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (msp.Model(msp.LinearGraph(3), farm), {}, "two stages.*sdlp"),
        (msp.Model(msp.LinearGraph(1), farm), {}, "has one"),
        (random_cost(first_stage=True), {}, "first stage is random.*sddp"),
        (random_cost(first_stage=False), {}, "a cost or a coefficient.*sddp"),
        (FARM, {"risk": msp.WorstCase()}, "risk measure"),
        (FARM, {"stop_at_bound": 0}, "stop_at_bound="),
    ],
)
def test_refusals_give_the_reason(model, options, words):
    with pytest.raises(msp.InputError, match=words):
        solve(model, **options)


@pytest.mark.parametrize("settings", [{"replications": 0}, {"tolerance": 0}, {"keep": 0}, {"start_at": 0.5}])
def test_wrong_settings_are_refused(settings):
    with pytest.raises(msp.InputError, match=next(iter(settings))):
        SDR(**settings)
