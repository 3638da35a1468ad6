from contextlib import chdir

import highspy
import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.examples import fuel
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.policy.files import fingerprint
from quadratic_models import Plant


def assert_proven(result, optimum, slack=1e-8):
    assert result.status == "optimal"
    assert result.lower_bound - slack * abs(optimum) <= optimum <= result.upper_bound + slack * abs(optimum)


def one_stage(cost, sense="min"):
    def build(stage, t):
        x, w = stage.variable("x", shape=3), stage.random("w", msp.Discrete([-1.0, 2.0]))
        stage.cost(cost(x, w))

    return msp.Model(msp.LinearGraph(1), build, sense)


def tracker(target=0.0, sense="min"):
    """Nothing has a bound. With two stages left, half of any distance from the target is made up at once."""

    def build(stage, t):
        x, push = stage.state("x", initial=target + 4), stage.variable("push")
        stage.constraint(x.outgoing == x.incoming + push + stage.random("shock", msp.Discrete([-1, 1])), name="move")
        stage.cost((1 if sense == "min" else -1) * ((x.outgoing - target) ** 2 + push**2))

    return msp.Model(msp.LinearGraph(2), build, sense)


TRACKER = 0.6 * (16 + 1) + 0.5  # by the Riccati recursion


@pytest.mark.parametrize("seed", [3, 5])
def test_the_extensive_form_agrees_with_an_independent_one(seed):
    assert extensive_optimum(Plant(seed).model()[0].problem) == pytest.approx(Plant(seed).optimum(), rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_no_bound_is_on_the_wrong_side_at_any_scale(seed):
    plant, risk = Plant(seed), msp.CVaR(0.4, 0.5 * (seed % 2))
    optimum = msp.solve(plant.model()[0], "extensive", risk=risk).objective
    model, money = plant.model(spread=7, sense="max" if seed % 3 == 0 else "min")
    for method in ("extensive", "sddp", ("bounds", "cupps")[seed // 4]):
        assert_proven(msp.solve(model, method, risk=risk, backend="highs"), money * optimum)


def test_the_kernel_solves_and_highs_agrees():
    model, money = Plant(4).model(spread=5)
    result = msp.solve(model, backend=msp.Backend("ipm", verify=0.3), gap=1e-5)
    assert_proven(result, money * extensive_optimum(Plant(4).model()[0].problem))
    assert result.lp_solves["ipm"] >= 0.95 * sum(result.lp_solves.values())
    assert result.verify.checked > 0 and result.verify.max_error < 1e-6


@pytest.mark.parametrize("method", ["sddp", "extensive"])
@pytest.mark.parametrize("target", [0, 1e3])
def test_free_states_and_a_distant_target(method, target):
    assert_proven(msp.solve(tracker(target), method, backend="highs"), TRACKER)


def test_a_decision_shows_only_the_users_names_and_its_whole_cost():
    model = one_stage(lambda x, w: (x.sum() - w) ** 2 + x[0] ** 2 + (x[1] - 1) ** 2 + 5)
    decision = msp.solve(model, backend="highs").policy.decide(0, random={"w": 2})
    assert (list(decision), list(decision.duals)) == (["x", "w"], [])
    assert [*decision["x"], decision.cost] == pytest.approx([0, 1, 1, 5], abs=1e-6)


def test_ties_are_broken_as_in_a_linear_stage():
    def build(stage, t):
        water = stage.state("water", initial=10, lower=0, upper=10)
        release, spill, coal = (stage.variable(name, lower=0) for name in ("release", "spill", "coal"))
        stage.constraint(water.outgoing == water.incoming - release - spill)
        stage.constraint(release + coal == 3)
        stage.cost(coal**2 + coal)

    model = msp.Model(msp.LinearGraph(2), build)
    for backend in ("highs", "ipm"):
        assert msp.solve(model, backend=backend).first_stage["water"] == pytest.approx(7)


def test_missing_recourse_is_learnt_and_infeasibility_explained(tmp_path):
    def model(need):
        def build(stage, t):
            stock, made = stage.state("stock", initial=0, lower=0), stage.variable("made", lower=0, upper=5)
            used = stage.random("used", msp.Discrete([0, need])) if t else 0
            stage.constraint(stock.outgoing == stock.incoming + made - used, name="store")
            stage.cost((made + stock.incoming) ** 2)

        return msp.Model(msp.LinearGraph(2), build)

    assert_proven(msp.solve(model(8), backend="highs"), 3**2 + (3**2 + 8**2) / 2, 1e-7)
    with chdir(tmp_path), pytest.raises(msp.NoOptimumError, match=r"(?s)infeasible.*store"):
        msp.solve(model(11), backend="highs")


@pytest.mark.parametrize("method", ["sddp", "extensive"])
def test_only_a_direction_without_curvature_is_unbounded(method, tmp_path):
    def model(later):
        def build(stage, t):
            x = stage.state("x", shape=2, initial=0)
            stage.cost(later(x.incoming) if t else -x.outgoing.sum())

        return msp.Model(msp.LinearGraph(2), build)

    assert_proven(msp.solve(model(lambda x: 1e-3 * x.sum() ** 2), method, backend="highs"), -250)
    with chdir(tmp_path), pytest.raises(msp.NoOptimumError, match="unbounded"):
        msp.solve(model(lambda x: (x[0] - x[1]) ** 2), method, backend="highs")


def test_an_infinite_horizon_has_riccatis_value():
    def build(stage, t):
        x, push = stage.state("x", initial=3, lower=-9, upper=9), stage.variable("push")
        stage.constraint(x.outgoing == x.incoming + push)
        stage.cost(x.incoming**2 + push**2)

    model = msp.Model(msp.LinearGraph(1, discount=0.5, loop=0), build)
    result = msp.solve(model, "bounds", backend="highs", gap=1e-3)
    assert_proven(result, 9 * np.sqrt(2))


def test_the_value_of_information():
    def build(stage, t):
        order = stage.state("order", initial=0)
        if t:
            weight, need = stage.random("day", msp.Discrete([[1, 0], [3, 4]]))
            miss = stage.variable("miss")
            stage.constraint(miss == order.incoming - need)
            stage.cost(weight * miss**2 + 1)

    model = msp.Model(msp.LinearGraph(2), build)
    found = {name: worth.value for name, worth in vars(msp.value_of_information(model, backend="highs")).items()}
    assert found == pytest.approx({"stochastic": 7, "mean_value": 9, "wait_and_see": 1, "vss": 2, "evpi": 6}, abs=1e-3)
    assert msp.evaluate(model, {"order": 1}, backend="highs").value == pytest.approx(15)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_files_hold_the_quadratic_terms(sense, tmp_path):
    def build(stage, t):
        x, push = stage.state("x", initial=4), stage.variable("push")
        stage.constraint(x.outgoing == x.incoming + push + stage.random("shock", msp.Discrete([-1, 1])))
        stage.cost((1 if sense == "min" else -1) * ((x.outgoing - 0.5 * x.incoming) ** 2 + 3 * push**2))

    model = msp.Model(msp.LinearGraph(2), build, sense)
    optimum = extensive_optimum(model.problem)
    msp.write(model, tmp_path / "model.sof.json")
    assert extensive_optimum(msp.read(tmp_path / "model.sof.json").problem) == pytest.approx(optimum)
    msp.write(model, tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum, rel=1e-5)
    with pytest.raises(msp.InputError, match="coefficient is random"):
        msp.write(one_stage(lambda x, w: (w + 1) * x[0] ** 2), tmp_path / "random.sof.json")


def test_a_saved_policy_decides_alike_and_knows_the_curvature(tmp_path):
    result = msp.solve(tracker(), backend="highs", output=tmp_path / "tracker.policy")
    loaded = msp.Policy.load(tmp_path / "tracker.policy", tracker())
    assert loaded.decide(0, random={"shock": 1})["push"] == pytest.approx(-3, abs=0.05)
    assert loaded.simulate(20).costs == pytest.approx(result.policy.simulate(20).costs)
    problems = [one_stage(lambda x, w, k=k: k * x @ x).problem for k in (0, 1, 2)]
    assert len({fingerprint.of_data(problem, [msp.Expectation()] * 2, None) for problem in problems}) == 3


@pytest.mark.parametrize("seed", range(20))
def test_a_form_is_taken_exactly_when_it_is_convex_in_any_units(seed):
    rng = np.random.default_rng(seed)
    factor, units, point = rng.normal(size=(rng.integers(1, 4), 3)), 10 ** rng.uniform(-8, 8, 3), rng.normal(size=3)
    matrix = factor.T @ factor
    squares = one_stage(lambda x, w: (x / units) @ matrix @ (x / units)).problem.nodes[0].program.squares
    value = squares.at(np.zeros((1, 1)), (point * units)[None], np.empty((1, 0)))
    assert value == pytest.approx(point @ matrix @ point)
    saddle = matrix - (np.linalg.eigvalsh(matrix)[0] + 1e-3 * matrix.max()) * np.eye(3)
    with pytest.raises(msp.InputError, match="not convex"):
        one_stage(lambda x, w: (x / units) @ saddle @ (x / units))


def with_normal_factor(stage, t):
    stage.cost(stage.random("price", stats.norm(2)) * stage.variable("x") ** 2)


@pytest.mark.parametrize(
    "rounded", [lambda c: c.round(10), lambda c: c.round(6), lambda c: c.round(5), lambda c: c.astype(np.float32)]
)
def test_a_rounded_covariance_is_taken_with_a_warning(rounded):
    covariance = np.cov(np.random.default_rng(0).normal(0, 0.05, (4, 8)).T)  # of rank 3

    def portfolio(matrix):
        def build(stage, t):
            held = stage.variable("held", shape=8, lower=0)
            stage.constraint(held.sum() == 1)
            stage.cost(np.pi * (held @ matrix @ held) - 0.01 * np.arange(8) @ held)

        return msp.Model(msp.LinearGraph(1), build)

    given = rounded(covariance).astype(float)
    with pytest.warns(msp.JaxmspWarning, match="as rounded data do"):
        model = portfolio(given)
    wanted = msp.solve(portfolio(covariance), "extensive").objective
    assert abs(msp.solve(model, "extensive").objective - wanted) <= 1e-9 + 8 * np.pi * abs(given - covariance).max()
    with pytest.raises(msp.InputError, match="rounding may be the cause"):
        portfolio(covariance - 1e-6 * np.eye(8))


def with_integer(stage, t):
    stage.cost(stage.variable("x", integer=True) ** 2)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: one_stage(lambda x, w: x[0] * x[2] + x[1] ** 2), r"stage 0.*not convex.*terms 1\*x\[0\]\*x\[2\] "),
        (lambda: one_stage(lambda x, w: -(x[1] ** 2)), r"not convex.*-1\*x\[1\]\*\*2"),
        (lambda: one_stage(lambda x, w: x[1] ** 2, "max"), r"not concave.* 1\*x\[1\]\*\*2"),
        (lambda: one_stage(lambda x, w: w * x[1] ** 2), r"not convex in every outcome.*x\[1\]"),
        (lambda: one_stage(lambda x, w: (w * x[0] - x[1]) ** 2), "let a constraint name"),
        (lambda: msp.Model(msp.LinearGraph(1), with_normal_factor), "every outcome"),
        (lambda: msp.Model(msp.LinearGraph(1), with_integer), "integer variables or quadratic costs"),
        (lambda: msp.solve(one_stage(lambda x, w: (w + 1) * x @ x)).policy.decide(0, random={"w": -2}), "not convex"),
        (lambda: msp.solve(tracker(), backend="simplex"), "simplex backend.*node 0 is quadratic"),
        (lambda: msp.solve(tracker(), backend="pdhg"), "pdhg backend.*quadratic"),
        (lambda: msp.solve(fuel.model, "sdlp"), "sdlp.*quadratic"),
        (lambda: msp.solve(fuel.model, "msd"), "msd.*quadratic"),
        (lambda: msp.solve(msp.Model(msp.LinearGraph(2), fuel.build), "sd"), "sd.*quadratic"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(msp.InputError, match=words):
        attempt()


def test_the_extensive_form_closes_where_outcomes_have_no_weight():
    model = Plant(20).model(spread=9)[0]
    result = msp.solve(model, "extensive", risk=msp.WorstCase(), gap=1e-9)
    assert_proven(msp.solve(model, risk=msp.WorstCase(), backend="highs"), result.objective)
    assert result.status == "optimal"
