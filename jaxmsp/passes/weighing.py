"""The nodes' risk measures, applied to the branches after many trial points at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmsp.cost_to_go.risk import CVaR, Expectation, RiskMeasure, among, is_coherent, risk_penalty, risk_weights
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.cases import Cases
from jaxmsp_kernels.passes.steps import Branches, Weigh


class Weighing:
    def __init__(self, cases: Cases, risk: Sequence[RiskMeasure]) -> None:
        self.risk, self._degrees = list(risk), cases.degrees
        self._averse = np.array([not isinstance(measure, Expectation) for measure in risk])
        self.is_averse, self._penalised = bool(self._averse.any()), not all(map(is_coherent, risk))
        for node in np.flatnonzero(self._averse & (cases.degrees > 0)).tolist():
            self.risk[node] = among(risk[node], cases.outcomes_after(node))

    def after(self, trial: TrialPoints) -> Weigh:
        """As a backward step takes it."""
        return lambda branches, costs: (self.weights(trial, branches, costs), self.penalties(trial, branches, costs))

    def weights(self, trial: TrialPoints, branches: Branches, costs: Floats) -> Floats:
        """The branches' weights, as each node's risk measure changes them for these costs."""
        averse = np.flatnonzero(self._averse[trial.nodes])
        weights = branches.weights.copy() if len(averse) else branches.weights
        if len(averse) > 1 and (measure := self._common_cvar(trial.nodes)) and np.isfinite(costs).all():
            given = weights.reshape(len(averse), -1)
            masses = given.sum(axis=1, keepdims=True)
            return (masses * measure(costs.reshape(given.shape), given / masses)).ravel()
        for entry in averse:
            own = slice(*branches.starts[entry : entry + 2])
            if np.isfinite(costs[own]).all():
                weights[own] = risk_weights(self.risk[trial.nodes[entry]], costs[own], weights[own])
        return weights

    def _common_cvar(self, nodes: Ints) -> CVaR | None:
        """The one CVaR of nodes that have equally many branches. It weighs them all in one call."""
        first, *others = (self.risk[node] for node in np.unique(nodes).tolist())
        are_alike = all(other == first for other in others) and np.ptp(self._degrees[nodes]) == 0
        return first if type(first) is CVaR and are_alike else None

    def penalties(self, trial: TrialPoints, branches: Branches, costs: Floats) -> Floats:
        """What each trial point's risk measure takes off the weighted mean of these costs, if it is not coherent."""
        penalties = np.zeros(len(trial.nodes))
        if self._penalised:
            for entry in np.flatnonzero(np.isfinite(branches.totals(costs))):
                own = slice(*branches.starts[entry : entry + 2])
                penalties[entry] = risk_penalty(self.risk[trial.nodes[entry]], costs[own], branches.weights[own])
        return penalties

    def average(self, trial: TrialPoints, branches: Branches, costs: Floats) -> Floats:
        """The risk-adjusted mean of the costs that follow each trial point."""
        return branches.totals(self.weights(trial, branches, costs) * costs) - self.penalties(trial, branches, costs)
