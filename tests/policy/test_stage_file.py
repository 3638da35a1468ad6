import highspy
import pytest

import jaxmsp as msp
from saved_models import reservoir, train


@pytest.mark.parametrize(
    ("sense", "cuts", "node", "name"),
    [("min", "single", 1, "a.lp"), ("max", "multi", 2, "a.LP"), ("max", "single", 3, "a.mps")],
)
def test_another_solver_finds_the_policys_value_in_the_file(sense, cuts, node, name, tmp_path):
    policy, given = train(reservoir(sense=sense), msp.SDDP(cuts=cuts)).policy, ({"level": 60}, {"rain": 10})
    policy.write_stage(name, node, *given)
    highs, decision = highspy.Highs(), policy.decide(node, *given)
    highs.silent()
    highs.readModel(str((tmp_path / name).rename(name.lower())))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(decision.cost + decision.cost_to_go)
    assert {"level_incoming", "level", "gas"} <= set(highs.getLp().col_names_)
    with pytest.raises(msp.InputError, match=r"must end in \.lp or \.mps"):
        policy.write_stage("a.txt", node, *given)
