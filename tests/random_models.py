"""Seeded small models for property tests."""

import numpy as np

import jaxmsp as msp

LAKE_OPTIMUM = 20050 / 9
RANDOMNESS = ("rhs", "cost", "bounds", "matrix")
STATES, COLUMNS, ROWS = 2, 6, 4  # of the random part of a stage
CAPACITY = 10.0  # of each state
PENALTY = 60.0  # for missing a row, where there is recourse


def lake():
    def build(stage, t):
        level = stage.state("level", initial=70, lower=0, upper=120)
        release = stage.variable("release", lower=0)
        spill = stage.variable("spill", lower=0)
        gas = stage.variable("gas", lower=0)
        rain = stage.random("rain", msp.Discrete([10, 45, 90]))
        stage.constraint(level.outgoing == level.incoming + rain - release - spill, name="water")
        stage.constraint(release + gas == 80, name="demand")
        stage.cost([20, 35, 30, 60][t] * gas)

    return msp.Model(msp.LinearGraph(4), build, name="lake")


def random_model(
    seed, *, graph="chain", recourse=True, randomness=RANDOMNESS, degenerate=False, badly_scaled=False, sense="min"
):
    """A feasible and bounded model whose stages all have 6 rows, 16 columns, 2 states and 4 random values.

    One policy is planted: it holds the state at a fixed point and meets every row in every outcome. With `recourse`,
    penalised slacks make every state feasible. Without, each stage needs a reserve in its incoming state, which the
    stage before has to pay for and can learn of only through feasibility cuts.

    `degenerate` uses small integers, which gives ties and repeated outcomes. `badly_scaled` changes the units of rows,
    columns and states by up to 1000 either way, and leaves the optimum as it is. `sense="max"` negates it.
    """
    rng = np.random.default_rng(seed)
    policy_graph = GRAPHS[graph](rng)
    spread = 3 if badly_scaled else 0
    state_unit, unit, row_unit = (10 ** (spread * rng.uniform(-1, 1, size)) for size in (STATES, COLUMNS, ROWS))

    def draw(low, high, size=None):
        values = rng.uniform(low, high, size)
        return np.round(values) if degenerate else values

    def sparse_matrix(*shape):
        return draw(-2, 2, shape) * (rng.random(shape) < 0.7)

    held = draw(4, 7, STATES)

    def build(stage, _):
        count = rng.integers(2, 5)
        chances = None if degenerate else rng.dirichlet(np.full(count, 3.0))
        noise = stage.random("noise", msp.Discrete(draw(-1, 1, (count, len(RANDOMNESS))), chances))
        rhs, cost, bounds, matrix = (value * (kind in randomness) for kind, value in zip(RANDOMNESS, noise))

        state = stage.state("x", shape=STATES, initial=held * state_unit, lower=0, upper=CAPACITY * state_unit)
        incoming, outgoing = state.incoming / state_unit, state.outgoing / state_unit

        # The columns are free, boxed, boxed, fixed, bounded below and bounded above.
        planted = draw(-2, 4, COLUMNS)
        below = draw(1, 3, COLUMNS) * [0, 1, 1, 0, 1, 0] + bounds * [0, 1, 0, 0, 0.5, 0] + [np.inf, 0, 0, 0, 0, np.inf]
        above = draw(1, 3, COLUMNS) * [0, 1, 1, 0, 0, 1] - bounds * [0, 0, 1, 0, 0, 0.5] + [np.inf, 0, 0, 0, np.inf, 0]
        y = stage.variable("y", shape=COLUMNS, lower=(planted - below) * unit, upper=(planted + above) * unit) / unit
        slack = stage.variable("slack", shape=(2, ROWS), lower=0, upper=None if recourse else 0)

        # The rows are an equality, a range, an upper limit and a lower limit. The free column is in the equality,
        # where it takes up the random right-hand side. The inequalities leave room for that.
        w = sparse_matrix(ROWS, COLUMNS) + matrix * 0.5 * sparse_matrix(ROWS, COLUMNS)
        t = sparse_matrix(ROWS, STATES) + matrix * 0.5 * sparse_matrix(ROWS, STATES)
        moves = w[:, 1:] @ (y - planted)[1:] + t @ (incoming - held) + sparse_matrix(ROWS, STATES) @ (outgoing - held)
        activity = row_unit * (moves + (y[0] - planted[0]) * [1, 0, 0, 0] + slack[0] - slack[1])
        room = row_unit * (1 + rhs + (0 if degenerate else 1) * draw(0, 2, ROWS))
        stage.constraint(activity[0] == row_unit[0] * 3 * rhs, name="equality")
        stage.constraint(activity[1].between(-room[1], row_unit[1] * draw(0, 2)), name="range")
        stage.constraint(activity[2] <= room[2], name="ceiling")
        stage.constraint(activity[3] >= -room[3], name="floor")
        reserve = held[0] - 1 + rhs
        stage.constraint(incoming[0] + slack[0, 3] >= reserve, name="reserve")
        stage.constraint((y[4] - planted[4]) - (y[5] - planted[5]) <= draw(2, 6), name="limit")

        prices = draw(-3, 3, COLUMNS) + cost * draw(-2, 2, COLUMNS)
        holding = draw(-2, 2, STATES) + np.array([0 if recourse else 30, 0])
        total = prices @ y + holding @ outgoing + (draw(-1, 1, STATES) + cost) @ incoming + draw(-5, 5) + cost
        stage.cost((total + PENALTY * slack.sum()) * (1 if sense == "min" else -1))

    return msp.Model(policy_graph, build, sense=sense, name=f"random-{graph}-{seed}")


def _chain(rng):
    return msp.LinearGraph(rng.integers(2, 5), discount=rng.choice([1.0, 0.9]))


def _markov(rng):
    first = [1.0] if rng.random() < 0.5 else rng.dirichlet([3, 3])
    transitions = [first, rng.dirichlet([3, 3], len(first)), [rng.dirichlet([3, 3]), [0.0, 1.0]]]
    return msp.MarkovGraph(transitions[: rng.integers(2, 4)], discount=rng.choice([1.0, 0.9]))


def _tree(rng):
    """Three levels, where a branch may end early."""
    edges = {}

    def grow(label):
        children = {1: 2, 2: rng.integers(0, 3), 3: 0}[len(label)]
        edges[label] = dict(zip((label + letter for letter in "ab"), rng.dirichlet(np.full(children, 3.0))))
        for child in edges[label]:
            grow(child)

    grow("r")
    return msp.Graph(edges, first="r")


def _cycle(rng):
    stages = rng.integers(2, 4)
    return msp.LinearGraph(stages, discount=rng.uniform(0.5, 0.7), loop=int(rng.integers(stages)))


GRAPHS = {"chain": _chain, "markov": _markov, "tree": _tree, "cycle": _cycle}
