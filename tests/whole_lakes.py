"""Lakes whose data are whole numbers, so that a dynamic program on the whole levels is exact."""

from dataclasses import dataclass

import numpy as np

import jaxmsp as msp


@dataclass
class Lake:
    """It sells up to `turbine` a step at its node's price, and buys what a dry step lacks of `duty` at `fine`."""

    edges: dict
    prices: dict
    rains: np.ndarray
    chances: np.ndarray
    size: int = 12
    turbine: int = 4
    duty: int = 1
    fine: float = 40.0
    risk: msp.CVaR | None = None

    @staticmethod
    def drawn(seed, steps, markets=1, discount=1.0, **options):
        """With a `discount` for each lap below 1, the steps repeat for ever."""
        rng, factor = np.random.default_rng(seed), discount ** (1 / steps)
        edges = {
            (t, i): {((t + 1) % steps, j): factor * p for j, p in enumerate(rng.dirichlet([2] * markets))}
            for t in range(steps)
            for i in range(markets)
        }
        if discount == 1:
            edges |= {(steps - 1, i): {} for i in range(markets)}
        prices = {node: float(rng.integers(2, 20)) for node in edges}
        return Lake(edges, prices, np.array([0, 2, 5]), rng.dirichlet([3, 3, 3]), **options)

    def model(self, copies=None):
        """Several `copies` do not touch each other, so their optimum is so many times one's."""

        def build(stage, node):
            shape = () if copies is None else copies
            level = stage.state("level", shape=shape, initial=self.size // 2, lower=0, upper=self.size)
            sold = stage.variable("sold", shape=shape, lower=0, upper=self.turbine)
            lacking = stage.variable("lacking", shape=shape, lower=0, upper=self.duty)
            rain = stage.random("rain", msp.Discrete(self.rains, self.chances))
            stage.constraint(level.outgoing <= level.incoming + rain - sold - self.duty + lacking)
            stage.cost((self.prices[node] * sold - self.fine * lacking).sum())

        return msp.Model(msp.Graph(self.edges, next(iter(self.edges))), build, sense="max")

    def exact(self):
        """The optimum, and for each node the value after it by level. Policy iteration, in which nature plays too."""
        nodes, levels = list(self.edges), np.arange(self.size + 1)
        used = levels[:, None] + self.rains[:, None, None] - self.duty - levels  # (rain, level, level that is left)
        sales = np.array([self.prices[node] * np.clip(used, 0, self.turbine) for node in nodes])
        gains = np.where(used < -self.duty, -np.inf, sales + self.fine * np.minimum(used, 0))
        moves = np.array([[self.edges[node].get(after, 0.0) for after in nodes] for node in nodes])
        after = np.zeros((len(nodes), len(levels)))
        for _ in range(100):
            totals = gains + after[:, None, None, :]
            left, best = totals.argmax(axis=3), totals.max(axis=3)  # (node, rain, level)
            gain = np.take_along_axis(gains, left[..., None], axis=3)[..., 0]
            system, sides = np.eye(after.size).reshape(*after.shape, *after.shape), np.zeros(after.shape)
            for node, level in np.ndindex(after.shape):
                weights = self._weights(moves[node], best[..., level])
                sides[node, level] = (weights * gain[..., level]).sum()
                np.subtract.at(system[node, level], (np.arange(len(nodes))[:, None], left[..., level]), weights)
            before, after = after, np.linalg.solve(system.reshape(after.size, -1), sides.ravel()).reshape(after.shape)
            if np.allclose(before, after, rtol=1e-10, atol=1e-9):
                first = best[..., self.size // 2]
                return (self._weights(np.eye(len(nodes))[0], first) * first).sum(), dict(zip(nodes, after))
        raise AssertionError("Policy iteration did not end.")

    def _weights(self, moves, values):
        weights = np.outer(moves, self.chances).ravel()
        if self.risk is not None and weights.any():
            order, tail = np.argsort(values.ravel()), self.risk.tail * weights.sum()
            in_tail = np.diff(np.minimum(np.cumsum(weights[order]), tail), prepend=0)[np.argsort(order)]
            weights = (1 - self.risk.weight) * weights + self.risk.weight * in_tail / self.risk.tail
        return weights.reshape(values.shape)
