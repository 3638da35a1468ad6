"""Random convex quadratic models in any units, each with its optimum from a deterministic equivalent written here."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

import jaxmsp as msp

STAGES, STATES, CONTROLS = 3, 2, 3
PENALTY = 30.0


@dataclass
class Plant:
    """Stocks x follow x' = A x + B u + shock + bought - dumped. The cost is a sum of squares in (x, x', u), less a
    linear reward, with a random factor on the first square and a random target in the second."""

    seed: int

    def __post_init__(self):
        rng, width = np.random.default_rng(self.seed), 2 * STATES + CONTROLS
        self.moves = rng.uniform(-0.3, 0.9, (STATES, STATES)), rng.normal(size=(STATES, CONTROLS))
        self.forms = rng.normal(size=(rng.integers(1, 4), width)) * (rng.random(width) < 0.6)
        self.forms = np.vstack([np.eye(width)[-1], self.forms])
        self.linear, self.start = rng.normal(size=width), rng.uniform(0, 3, STATES)
        self.outcomes = np.column_stack([rng.normal(size=(2, STATES + 1)), rng.uniform(0.5, 2, 2)])
        self.chances = rng.dirichlet([3, 3])
        self.limits = np.array([2.0, 3.0, np.inf if rng.random() < 0.5 else 1.0])
        self.has_random_factor = rng.random() < 0.5

    def cost(self, z, outcome, traded):
        """For numbers and for expressions."""
        factor = outcome[-1] if self.has_random_factor else 1.0
        total = self.linear @ z + PENALTY * traded.sum() + factor * z[-1] ** 2
        return total + (self.forms[1] @ z - outcome[STATES]) ** 2 + sum((form @ z) ** 2 for form in self.forms[2:])

    def model(self, spread=0.0, sense="min"):
        """The model with each variable, and money, in units of up to 10 ** `spread`; and the factor on its optimum."""
        rng = np.random.default_rng([self.seed, 1])
        stock, control, money = (10 ** rng.uniform(-spread, spread, size) for size in (STATES, CONTROLS, None))
        money *= 1 if sense == "min" else -1

        def build(stage, t):
            x = stage.state("x", shape=STATES, initial=self.start * stock, lower=0, upper=4 * stock)
            u = stage.variable("u", shape=CONTROLS, lower=-self.limits * control, upper=self.limits * control) / control
            traded = stage.variable("traded", shape=(2, STATES), lower=0) / stock
            outcome = stage.random("outcome", msp.Discrete(self.outcomes, self.chances))
            before, after = x.incoming / stock, x.outgoing / stock
            stage.constraint(after == self.next(before, u, outcome, traded), name="balance")
            stage.cost(money * self.cost(np.concatenate([before, after, u]), outcome, traded))

        return msp.Model(msp.LinearGraph(STAGES), build, sense), money

    def next(self, stocks, controls, outcome, traded):
        return self.moves[0] @ stocks + self.moves[1] @ controls + outcome[:STATES] + traded[0] - traded[1]

    def optimum(self):
        """By sequential quadratic programming on the whole tree, which shares nothing with the solver."""
        size, count = 3 * STATES + CONTROLS, 2 ** (STAGES + 1) - 2

        def walk(point):
            total, misses, reach = 0.0, [], {-1: 1.0}
            rows = point.reshape(count, size)
            for vertex, row in enumerate(rows):
                parent, outcome = vertex // 2 - 1, self.outcomes[vertex % 2]
                reach[vertex] = reach[parent] * self.chances[vertex % 2]
                before = self.start if parent < 0 else rows[parent, :STATES]
                after, u, traded = row[:STATES], row[STATES : -2 * STATES], row[-2 * STATES :].reshape(2, STATES)
                total += reach[vertex] * self.cost(np.concatenate([before, after, u]), outcome, traded)
                misses.extend(after - self.next(before, u, outcome, traded))
            return np.array([total, *misses])

        def slopes(point):  # a complex step differentiates a polynomial exactly
            return np.array([walk(point + 1e-30j * step).imag * 1e30 for step in np.eye(len(point))]).T

        zero = np.zeros(count * size)
        at_zero, first = walk(zero), slopes(zero)
        hessian = self._hessian(size, count)
        found = minimize(
            lambda y: (first[0] @ y + y @ hessian @ y / 2, first[0] + hessian @ y),
            zero,
            jac=True,
            method="SLSQP",
            bounds=([(0, 4)] * STATES + [(-limit, limit) for limit in self.limits] + [(0, None)] * 2 * STATES) * count,
            constraints={"type": "eq", "fun": lambda y: at_zero[1:] + first[1:] @ y, "jac": lambda y: first[1:]},
            options={"ftol": 1e-13, "maxiter": 1000},
        )
        value, *misses = walk(found.x)
        assert np.abs(misses).max() < 1e-8
        return value

    def _hessian(self, size, count):
        hessian, reach = np.zeros((count * size + STATES,) * 2), {-1: 1.0}  # the start stands last
        for vertex in range(count):
            parent = vertex // 2 - 1
            reach[vertex] = reach[parent] * self.chances[vertex % 2]
            before = (count if parent < 0 else parent) * size + np.arange(STATES)
            places = np.append(before, vertex * size + np.arange(STATES + CONTROLS))
            weights = np.ones(len(self.forms))
            weights[0] = self.outcomes[vertex % 2, -1] if self.has_random_factor else 1.0
            hessian[np.ix_(places, places)] += 2 * reach[vertex] * (self.forms.T * weights) @ self.forms
        return hessian[:-STATES, :-STATES]
