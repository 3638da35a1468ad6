"""The lanes of a node share one MILP's matrix only as far as their data allow."""

import pytest

import jaxmsp as msp
from integer_models import reference


@pytest.mark.parametrize("place", ["recourse", "technology", "incoming cost", "cost", "bound"])
def test_each_outcome_has_its_own_data_wherever_it_stands(place):
    def build(stage, t):
        luck = stage.random("luck", msp.Discrete([1, 2, 3], [0.2, 0.5, 0.3]))
        at = {
            name: luck if name == place else 2 for name in ("recourse", "technology", "incoming cost", "cost", "bound")
        }
        stock = stage.state("stock", initial=1, lower=0, upper=5, integer=True)
        batches = stage.variable("batches", lower=0, upper=at["bound"], integer=True)
        short = stage.variable("short", lower=0)
        stage.constraint(stock.outgoing <= at["technology"] * stock.incoming + at["recourse"] * batches + short - 4.5)
        stage.cost((1 + t) * at["cost"] * batches + 7 * short + at["incoming cost"] * stock.incoming)

    model = msp.Model(msp.LinearGraph(4), build)
    result = msp.solve(model, workers=2)
    assert (result.status, result.objective) == ("optimal", pytest.approx(reference(model), rel=1e-6))
