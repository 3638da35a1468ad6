from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp

LEVELS = np.array([10.0, 20.0, 50.0])
MOVES = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]])


def noisy_chain(count, stages, seed=0, spread=0.3):
    rng, nodes = np.random.default_rng(seed), np.ones((count, stages), int)
    for stage in range(1, stages):
        nodes[:, stage] = (rng.random((count, 1)) > MOVES[nodes[:, stage - 1]].cumsum(axis=1)).sum(axis=1)
    return LEVELS[nodes] + spread * rng.normal(size=nodes.shape) * (np.arange(stages) > 0)


def moves(chain, stage, following):
    return np.array([[chain.graph.edges[stage, i][following, j] for j in range(3)] for i in range(3)])


def selling_once(chain):
    def build(stage, label):
        held = stage.state("held", initial=1, lower=0)
        sold = stage.variable("sold", lower=0)
        stage.constraint(held.outgoing == held.incoming - sold)
        stage.cost(stage.process("price", chain, label) * sold)

    return msp.Model(chain.graph, build, sense="max")


def test_a_known_chain_comes_back():
    paths = noisy_chain(6000, 4)
    chain = msp.MarkovChain.fit(paths, states=3)
    assert chain.graph.first == {(0, 0): 1.0} and chain.value((0, 0)) == 20
    assert np.allclose([chain.value((3, node)) for node in range(3)], LEVELS, atol=0.05)
    assert np.allclose(moves(chain, 2, 3), MOVES, atol=0.04)


def test_units_do_not_matter_among_several_values():
    paths = np.random.default_rng(0).normal(size=(300, 3, 2))
    chain, scaled = (msp.MarkovChain.fit(data, 6, seed=1) for data in (paths, paths * [2.0**20, 2.0**-20]))
    assert chain.graph.edges == scaled.graph.edges
    assert np.allclose(
        sum(weight * chain.value(label) for label, weight in chain.graph.first.items()), paths[:, 0].mean(axis=0)
    )


def test_every_stage_keeps_its_mean_where_k_means_converges_slowly():
    paths = np.random.default_rng(0).lognormal(3, 1, (10_000, 3))
    chain = msp.MarkovChain.fit(paths, 10)
    chances = chain.graph.first
    for stage in range(3):
        mean = sum(chance * chain.value(label) for label, chance in chances.items())
        assert mean == pytest.approx(paths[:, stage].mean(), rel=1e-12)
        following = Counter()
        for label, chance in chances.items():
            following.update({target: chance * weight for target, weight in chain.graph.edges[label].items()})
        chances = following


def test_a_cyclic_chain_has_the_value_of_its_stopping_problem():
    chain = msp.MarkovChain.fit(noisy_chain(300, 41, spread=0), 3, cycle=2, discount=0.9)
    there, back = moves(chain, 0, 1), moves(chain, 1, 0)
    assert np.allclose(back, 0.9 * MOVES, atol=0.04)
    worth = LEVELS
    for _ in range(200):
        worth = np.maximum(LEVELS, there @ np.maximum(LEVELS, back @ worth))
    result = msp.solve(selling_once(chain), iterations=40, backend="highs", future_bound=50)
    assert result.objective == pytest.approx(worth[1], rel=1e-3)
    assert chain.nearest([[11, 48, 22]]) == [[(0, 0), (1, 2), (0, 1)]]


def test_fresh_paths_are_paid_their_own_prices():
    chain = msp.MarkovChain.fit(noisy_chain(500, 4), 3)
    policy = msp.solve(selling_once(chain), backend="highs").policy
    fresh = np.array([[20, 52.5, 9, 9], [20, 9, 47, 11], [20, 9, 8, 7]])  # the second makes a move that was never seen
    simulation = policy.simulate({"node": chain.nearest(fresh), "price": fresh})
    assert np.allclose(simulation.totals, [52.5, 47, 7])


def test_a_node_that_paths_hardly_reach_does_not_leave_the_root_without_a_bound():
    transition = np.tile(np.r_[np.full(5, 0.2 - 2e-10), 1e-9], (6, 1))

    def build(stage, label):
        held = stage.state("held", initial=1, lower=0)
        sold = stage.variable("sold", lower=0)
        stage.constraint(held.outgoing == held.incoming - sold)
        stage.cost(label[1] * sold)

    worth = 0
    for _ in range(12):
        worth = np.maximum(np.arange(6), worth) @ transition[0]
    model = msp.Model(msp.MarkovGraph([transition[0]] + [transition] * 11), build, sense="max")
    assert msp.solve(model, iterations=6, backend="highs").objective == pytest.approx(worth)


def test_every_layout_gives_the_same_chain():
    pd = pytest.importorskip("pandas")
    paths = noisy_chain(9, 4).round(2)
    wide = pd.DataFrame(paths)
    long = wide.rename_axis(index="Path", columns="Stage").stack().rename("price")
    np.savetxt("bare.csv", paths, delimiter=",")
    wide.to_csv("wide.csv")
    wide.to_csv("counted.csv", index=False)
    wide.T.rename_axis("time").to_csv("tall.csv", sep=";", decimal=",")
    long[::-1].sort_index(level=0, sort_remaining=False).to_csv("long.csv")
    dated = pd.Series(paths.ravel(), pd.date_range("2001-01-01", periods=36, freq="QS"))
    by_date = wide.set_axis(dated.index[:4], axis=1)
    wanted = msp.MarkovChain.fit(paths, 2)
    for data in (wide, long, dated, by_date, *Path().glob("*.csv")):
        chain = msp.MarkovChain.fit(data, 2)
        assert chain.graph.edges == wanted.graph.edges, data
        assert chain.value((3, 1)) == pytest.approx(wanted.value((3, 1)))
    cyclic = [msp.MarkovChain.fit(data, 2, cycle=4, discount=0.9) for data in (dated, paths.reshape(1, -1))]
    assert cyclic[0].graph.edges == cyclic[1].graph.edges
    with pytest.raises(msp.InputError, match="transpose it"):
        msp.MarkovChain.fit(by_date.T, 2)


def test_named_paths_with_remarks():
    Path("paths.csv").write_text("path,stage,price,note\n\u00e9,0,1,ok\ne\u0301,1,2,ok\nb,0,1,ok\nb,1,4,\n", "utf-8")
    with pytest.warns(msp.JaxmspWarning, match='"note" holds text'):
        assert msp.MarkovChain.fit("paths.csv", 1).value((1, 0)) == 3


def test_bad_arguments():
    paths = noisy_chain(9, 4)
    holed = np.where(np.arange(4) == 2, np.nan, paths)
    Path("short.csv").write_text("path,stage,price\na,0,1\na,1,2\nb,0,1\n")
    Path("unclear.csv").write_text("t,a,b\n1,5,6\n2,7,8\n3,5,9\n")
    for data, options, message in [
        (holed, {}, "Path 0 is NaN at stage 2"),
        (paths, {"states": 0}, "states must be a whole number"),
        (paths, {"cycle": 2}, "needs a discount"),
        (paths, {"cycle": 4, "discount": 0.9}, "never show how a cycle of 4 starts again"),
        ("short.csv", {}, 'path "b" has no row for stage 1'),
        ("unclear.csv", {}, '"t" counts the rows'),
    ]:
        with pytest.raises(msp.InputError, match=message):
            msp.MarkovChain.fit(data, **{"states": 2} | options)
    chain = msp.MarkovChain.fit(paths, 2)
    with pytest.raises(msp.InputError, match="no node 3"):
        chain.value(3)
    with pytest.raises(msp.InputError, match="have 5 stages, but the chain has only 4"):
        chain.nearest(np.ones((1, 5)))
