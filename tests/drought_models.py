"""Seeded lakes with a rare drought and a dear shortage, with their optima by dynamic programming.

All data are whole numbers, and less rain is always worse. So under a measure that only ranks the outcomes, the
cost-to-go is linear between whole levels, and that of several lakes is the sum of theirs. Under the other measures it
is curved, and a finer grid gives a value that is a little too high.
"""

from dataclasses import dataclass

import numpy as np

import jaxmsp as msp

RANKING = ("mean", "cvar", "worst", "mixture")
CURVED = ("entropic", "chi squared", "wasserstein")
FINE_STEPS = 16  # of the grid, in one unit of water


@dataclass(frozen=True)
class Lake:
    size: int
    rains: np.ndarray  # rising
    demands: np.ndarray  # (stages,)
    fuel_limits: np.ndarray
    prices: np.ndarray  # (stages, fuels), rising

    @staticmethod
    def drawn(rng, stages):
        usual, season = int(rng.integers(4, 9)), np.sin(2 * np.pi * (np.arange(stages) / stages + rng.random()))
        demands = usual + np.round(rng.integers(0, 2) + 1.5 * season).astype(int)
        prices = np.outer(4 + season, [1, 4, rng.choice([20, 200, 2000])])
        rains = np.array([0, usual - 1, usual + 1, usual + 2])
        return Lake(2 * usual * int(rng.integers(1, 4)), rains, demands, np.array([1, 2, 12]), prices)

    def optimum(self, risk_of, steps):
        """From half full, on a grid with so many `steps` in a unit of water."""
        levels = np.arange(steps * self.size + 1)
        value = np.zeros(len(levels))
        for demand, prices in zip(self.demands[::-1], self.prices[::-1]):
            bills = np.append(0, np.repeat(prices, steps * self.fuel_limits).cumsum() / steps)
            water = np.arange(-steps * demand, steps * (self.size + self.rains[-1] - demand) + 1)
            fuel = np.maximum(levels - water[:, None], 0)  # by the water at hand, and the level that is left
            least = (np.append(bills, np.inf)[np.minimum(fuel, len(bills))] + value).min(axis=1)
            value = np.array([risk_of(least[level + steps * self.rains]) for level in levels])
        return value[len(levels) // 2]


@dataclass(frozen=True)
class Droughts:
    """Lakes under one sky. With `basins` above 1, each holds its water in so many states, between which it flows."""

    lakes: list[Lake]
    chances: np.ndarray
    risk: object
    is_curved: bool
    basins: int = 1
    sign: int = 1  # -1 for a maximum

    @staticmethod
    def drawn(seed, measure="mean", lakes=1, basins=1, stages=9, sign=1):
        rng = np.random.default_rng([seed, 24])
        drought = rng.choice([0.002, 0.01, 0.05])
        chances = np.append(drought, (1 - drought) * rng.dirichlet([6, 6, 6]))
        tail = rng.choice([0.02, 0.1, 0.3])
        risk = {
            "mean": msp.Expectation(),
            "cvar": msp.CVaR(tail, rng.choice([0.3, 1.0])),
            "worst": msp.WorstCase(),
            "mixture": 0.8 * msp.Expectation() + 0.15 * msp.CVaR(tail) + 0.05 * msp.WorstCase(),
            "entropic": msp.Entropic(rng.choice([0.0005, 0.02])),
            "chi squared": msp.ModifiedChiSquared(tail / 2),
            "wasserstein": msp.Wasserstein(tail),
        }[measure]
        assert lakes == 1 or measure in RANKING
        return Droughts([Lake.drawn(rng, stages) for _ in range(lakes)], chances, risk, measure in CURVED, basins, sign)

    @property
    def stages(self):
        return len(self.lakes[0].demands)

    @property
    def rains(self):
        """As (outcomes, lakes)."""
        return np.column_stack([lake.rains for lake in self.lakes])

    @property
    def sizes(self):
        """As (lakes, basins)."""
        return np.outer([lake.size for lake in self.lakes], np.ones(self.basins) / self.basins)

    def model(self):
        def build(stage, t):
            level = stage.state("level", shape=self.sizes.shape, initial=self.sizes / 2, lower=0, upper=self.sizes)
            limits = np.array([lake.fuel_limits for lake in self.lakes])
            fuel = stage.variable("fuel", shape=limits.shape, lower=0, upper=limits)
            rain = stage.random("rain", msp.Discrete(self.rains, self.chances))
            for k, lake in enumerate(self.lakes):
                supply = level.incoming[k].sum() + rain[k] + fuel[k].sum()
                stage.constraint(level.outgoing[k].sum() <= supply - int(lake.demands[t]))
                stage.cost(self.sign * lake.prices[t] @ fuel[k])

        return msp.Model(msp.LinearGraph(self.stages), build, sense="min" if self.sign > 0 else "max")

    def solve(self, *method, **options):
        return msp.solve(self.model(), *method, risk=self.risk, **options)

    def risk_of(self, costs):
        measure = self.risk.among([self.rains.astype(float)])
        return measure(costs, self.chances) @ costs - measure.penalty(costs, self.chances)

    def optimum(self):
        return self.sign * sum(lake.optimum(self.risk_of, FINE_STEPS if self.is_curved else 1) for lake in self.lakes)

    def true_gap(self, result):
        """The distance from the bound of the policy's exact cost, by following it on every path."""
        states, steps, outcomes = self.sizes[None] / 2, [], len(self.chances)
        for t in range(self.stages):
            rains = np.tile(self.rains, (len(states), 1))
            decided = result.policy.decide(t, {"level": states.repeat(outcomes, axis=0)}, {"rain": rains})
            states, leads = np.unique(np.round(decided["level"], 9), axis=0, return_inverse=True)
            steps.append((self.sign * decided.cost, leads.ravel()))
        values = np.zeros(len(states))
        for costs, leads in reversed(steps):
            values = np.array([self.risk_of(own) for own in (costs + values[leads]).reshape(-1, outcomes)])
        return values[0] - self.sign * result.objective
