"""Random stores that trade at prices with memory, in regimes that may be hidden, and the same stores as plain trees."""

from dataclasses import dataclass

import numpy as np

import jaxmsp as msp

OUTCOMES = 3


@dataclass
class Store:
    sense: str
    unit: float  # of money
    start: np.ndarray  # the price states
    memory: np.ndarray  # (price states, price states)
    table: np.ndarray  # (stages, outcomes, 3): the factor and the shock of the price, and the demand
    first: np.ndarray  # (regimes,)
    moves: np.ndarray  # (stages, regimes, regimes); what a row lacks to 1 is a discount
    chances: np.ndarray  # (stages, regimes, outcomes)
    most_bought: float | None
    may_fall_short: bool

    @staticmethod
    def random(seed, lags, regimes):
        rng, stages = np.random.default_rng([seed, lags, regimes]), 3 + seed % 2
        is_positive, may_fall_short = seed % 3 == 0, seed % 4 != 1

        def rows(*shape):
            weights = rng.random(shape) * (rng.random(shape) < (0.75 if may_fall_short else 1))
            weights[..., -1] += weights.sum(axis=-1) == 0
            return weights / weights.sum(axis=-1, keepdims=True)

        memory = np.eye(lags, k=-1)
        memory[:1] = rng.uniform(0.1 if is_positive else -0.8, 1.1, lags)
        factors = rng.uniform(0.6, 1.5, (stages, OUTCOMES)) ** (seed % 5 < 3)
        shocks = rng.uniform(0 if is_positive else -3, 3, (stages, OUTCOMES))
        return Store(
            sense=("min", "max")[rng.integers(2)],
            unit=10.0 ** rng.integers(-2, 5),
            start=rng.uniform(1, 5, lags),
            memory=memory,
            table=np.stack([factors, shocks, rng.uniform(0, 3, (stages, OUTCOMES))], axis=-1),
            first=rows(regimes),
            moves=rows(stages, regimes, regimes) * rng.uniform(0.7, 1, (stages, regimes, 1)),
            chances=rows(stages, regimes, OUTCOMES),
            most_bought=None if is_positive and may_fall_short else 2.5,
            may_fall_short=may_fall_short,
        )

    def trade(self, stage, price, last_price, demand):
        stock = stage.state("stock", initial=1, lower=0, upper=4)
        bought, sold = (
            stage.variable("bought", lower=0, upper=self.most_bought),
            stage.variable("sold", lower=0, upper=1),
        )
        short = stage.variable("short", lower=0, upper=None if self.may_fall_short else 0)
        stage.constraint(stock.outgoing <= stock.incoming + bought + short - sold - demand)
        cost = price * (bought - 0.8 * sold) + 0.1 * last_price * stock.incoming + 0.3 * price * demand
        stage.cost((1 if self.sense == "min" else -1) * (cost + self.unit * (7 * short + 0.2 * stock.outgoing)))

    def model(self):
        stages, regimes = len(self.table), range(len(self.first))

        def build(stage, node):
            factor, shock, demand = stage.random("outcome", msp.Discrete(self.table[node[0]], self.chances[node]))
            if not len(self.start):
                return self.trade(stage, self.unit * (2 + shock), self.unit, demand)
            past = stage.state("past", initial=self.unit * self.start, shape=len(self.start))
            forecast = self.memory @ past.incoming
            stage.constraint(2 * past.outgoing[0] == 2 * factor * forecast[0] + 2 * self.unit * shock)
            stage.constraint(past.outgoing[1:] == forecast[1:])
            return self.trade(stage, past.outgoing[0], past.incoming[0], demand)

        edges = {
            (t, i): {(t + 1, j): self.moves[t, i, j] for j in regimes if t + 1 < stages}
            for t in range(stages)
            for i in regimes
        }
        hidden = [[(t, i) for i in regimes] for t in range(stages)]
        graph = msp.Graph(edges, {(0, i): self.first[i] for i in regimes}, hidden=hidden)
        return msp.Model(graph, build, sense=self.sense)

    def tree(self):
        """A node for each history of outcomes, with its prices as numbers. Its weight is a sum over the regimes."""
        edges, data, waiting = {}, {}, [((), self.first, 1.0, self.start)]
        for history, weights, mass, past in waiting:
            edges[history], t = {}, len(history)
            for outcome in range(OUTCOMES if t < len(self.table) else 0):
                (factor, shock, demand), joint = self.table[t, outcome], weights * self.chances[t, :, outcome]
                if joint.sum() > 0:
                    after, prices = self.memory @ past, (2 + shock, 1)
                    if len(past):
                        after[0] = factor * after[0] + shock
                        prices = after[0], past[0]
                    node = (*history, outcome)
                    edges[history][node], data[node] = joint.sum() / mass, (*(self.unit * np.array(prices)), demand)
                    waiting.append((node, joint @ self.moves[t], joint.sum(), after))
        first = edges.pop(())
        return msp.Model(msp.Graph(edges, first), lambda stage, node: self.trade(stage, *data[node]), sense=self.sense)


def shop(stay=0.8, switch=0.1, demands=([1, 2], [1, 2]), most_bought=None, hide=True):
    """For ever, it orders and then sells to a demand that is the only sign of whether the market is busy."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, lower=0, upper=2)
        if node.startswith("order"):
            bought = stage.variable("bought", lower=0)
            stage.constraint(stock.outgoing == stock.incoming + bought)
            stage.cost(bought)
        else:
            is_busy, bought = node.endswith("busy"), stage.variable("bought", lower=0, upper=most_bought)
            demand = stage.random("demand", msp.Discrete(demands[is_busy], [0.2, 0.8] if is_busy else [0.8, 0.2]))
            stage.constraint(stock.outgoing == stock.incoming + bought - demand)
            stage.cost(2 * bought + stock.outgoing)

    edges = {
        "order busy": {"sell busy": 1.0},
        "order quiet": {"sell quiet": 1.0},
        "sell busy": {"order busy": stay, "order quiet": switch},
        "sell quiet": {"order quiet": stay, "order busy": switch},
    }
    hidden = [["order busy", "order quiet"], ["sell busy", "sell quiet"]] if hide else []
    return msp.Model(msp.Graph(edges, {"order busy": 0.5, "order quiet": 0.5}, hidden=hidden), build)
