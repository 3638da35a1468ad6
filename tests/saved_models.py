"""Models whose policies the tests save. The file of version 1 belongs to `reservoir()`, which must not change."""

import jaxmsp as msp

RISK = msp.CVaR(tail=0.5, weight=0.25)


def reservoir(rain=(45, 10, 90), sense="min", gas_name="gas", initial=70):
    """Gas alone cannot meet the demand, so the policy needs feasibility cuts."""

    def build(stage, t):
        level = stage.state("level", initial=initial, lower=0, upper=120)
        release, spill = stage.variable("release", lower=0), stage.variable("spill", lower=0)
        gas = stage.variable(gas_name, lower=0, upper=55)
        inflow = 30
        if t:
            inflow = stage.random("rain", msp.Discrete(rain, [0.5, 0.3, 0.2]) if type(rain) is tuple else rain)
        stage.constraint(level.outgoing == level.incoming + inflow - release - spill, name="water")
        stage.constraint(release + gas == 80, name="demand")
        stage.cost((1 if sense == "min" else -1) * [35, 20, 30, 60][t] * gas)

    return msp.Model(msp.LinearGraph(4), build, sense=sense, name="reservoir")


def train(model, method="auto", **options):
    return msp.solve(model, method, backend="highs", **options)
