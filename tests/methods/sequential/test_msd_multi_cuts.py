import numpy as np
import pytest
from scipy.optimize import linprog

import jaxmsp as msp
from jaxmsp.cost_to_go.affine import through
from random_models import random_model
from shop import DISCOUNT, HOLDING, INITIAL, MAKING, PRICE, STOCKS, shop, started, without_recourse

MULTI = msp.MSD(cuts="multi")
MANY = msp.Discrete([(demand, 0.9) for demand in np.linspace(0.5, 8, 7)])


def written_out(trainer, history, seen, stock, outgoing=(0, 10)):
    """The optimum of the history's LP, with a column for each child and a row for each of that child's minorants."""
    functions = []
    for (node, observation), count in history.counts.items():
        if child := history.children.get((node, observation)):
            affine = child.value.affine
        else:
            states, table = np.linspace(0, 10, 101)[:, None], trainer.tables[node]
            affine = through(states, *table.support(states, np.eye(len(table.counts))[observation]))
        functions.append((DISCOUNT * count / history.visits, affine))
    (demand, keeps), columns = seen.outcome, np.eye(len(functions))
    rows = [[slope, 0, 0, *-own] for own, (_, affine) in zip(columns, functions) for _, slope in affine]
    optimum = linprog(
        [0, MAKING[history.node], -PRICE, *(weight for weight, _ in functions)],
        A_ub=rows,
        b_ub=-np.concatenate([affine[:, 0] for _, affine in functions]),
        A_eq=[[1, -1, 1, *0 * columns[0]]],
        b_eq=[keeps * stock],
        bounds=[outgoing, (0, 5), (0, demand), *[(None, None)] * len(functions)],
    )
    return optimum.fun + HOLDING * stock


@pytest.fixture(scope="module")
def trained():
    """Two minorants are too few to describe a sum of seven functions."""
    trainer, paths = started(msp.MSD(cuts="multi", minorants=2), shop(3, later=MANY))
    for _ in range(30):
        trainer.iterate()
    return trainer, paths[-1]


def test_a_historys_lp_is_the_multi_cut_lp(trained):
    trainer, path = trained
    aggregated = []
    for seen, history in zip(path, trainer.follow(path)):
        exact = np.array([written_out(trainer, history, seen, stock.item()) for stock in STOCKS])
        assert trainer.solve_at(history, seen, STOCKS).bound == pytest.approx(exact, abs=1e-5)
        aggregated.extend(exact - trainer.solve(seen, STOCKS, history.cost_to_go.affine).bound)
    assert max(aggregated) > 0.1


def test_a_historys_step_minimises_the_multi_cut_proximal_problem(trained):
    trainer, path = trained
    seen, history = path[0], trainer.follow(path)[0]
    term = trainer.proximal_term(seen, history.cost_to_go, history.incumbent)._replace(centre=np.ones(1), weight=1.0)

    def objective(state):
        return written_out(trainer, history, seen, INITIAL, (state, state)) + term.at(np.array([state]))

    step = trainer.step_at(history, seen, np.array([INITIAL]), term).state.item()
    assert objective(step) <= min(map(objective, [*np.linspace(1, 6, 21), step - 0.01, max(step + 0.01, 1)])) + 1e-5


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (1, {"graph": "markov"}),
        (2, {"graph": "markov", "sense": "max"}),
        (3, {"graph": "tree", "badly_scaled": True}),
        (4, {"recourse": False}),
    ],
)
def test_random_models_come_near_the_extensive_form(seed, options):
    model = random_model(seed, **options)
    sign, optimum = model.problem.sign, msp.solve(model, "extensive").objective
    result = msp.solve(model, MULTI, iterations=60, backend="highs")
    assert -1e-6 <= sign * (result.objective - optimum) / abs(optimum) <= 0.01


def test_feasibility_cuts_stand_in_for_missing_recourse():
    assert msp.solve(without_recourse(), MULTI, iterations=20, backend="highs").objective == pytest.approx(8)


def test_a_saved_run_goes_on_as_if_it_had_not_stopped():
    whole = msp.solve(shop(), MULTI, iterations=16, backend="highs")
    msp.solve(shop(), MULTI, iterations=10, backend="highs", output="half.policy")
    resumed = msp.solve(shop(), MULTI, iterations=6, backend="highs", resume="half.policy")
    assert resumed.history[-1].objective == pytest.approx(whole.history[-1].objective)
    assert resumed.objective == pytest.approx(whole.objective)


@pytest.mark.parametrize(("first", "second"), [(MULTI, msp.MSD()), (msp.MSD(), MULTI)])
def test_a_run_may_go_on_in_the_other_form(first, second):
    earlier = msp.solve(shop(3), first, iterations=30, backend="highs")
    result = msp.solve(shop(3), second, iterations=30, backend="highs", resume=earlier)
    assert result.objective == pytest.approx(msp.solve(shop(3), "extensive").objective, rel=0.01)


@pytest.mark.parametrize("replications", [1, 2])
def test_a_saved_policy_reopens_and_decides_alike(replications):
    method = msp.MSD(cuts="multi", replications=replications)
    result = msp.solve(shop(3), method, iterations=10, backend="highs", output="multi.policy")
    reopened = msp.Policy.load("multi.policy", shop(3), backend="highs")
    assert reopened.simulate(30).totals == pytest.approx(result.policy.simulate(30).totals)


def test_the_settings_keep_their_order_and_are_checked():
    assert msp.MSD(1, 5, 4, 3, 0.2) == msp.MSD(proximal=1, minorants=5, renewals=4, duals=3, tolerance=0.2)
    with pytest.raises(msp.InputError, match='cuts must be "single" or "multi"'):
        msp.MSD(cuts="many")
    with pytest.raises(msp.InputError, match="replications must be a whole number"):
        msp.MSD(replications=0)
