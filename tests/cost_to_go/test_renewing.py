import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts

POINTS = np.array([[-1.0], [1.0]])
VEE = np.array([[0.0, -1], [0, 1]])


def vee():
    cuts = Cuts(1)
    cuts.add_lower_bound(-5)
    cuts.exclude(np.array([3.0]), 1.0, np.array([1.0]), "a drought")
    cuts.renew(VEE, POINTS, alone=False)
    return cuts


def test_only_buried_cuts_are_dropped():
    cuts = vee()
    assert cuts.renew(np.array([[1.0, 1]]), np.array([[2.0]]), alone=False) == 1
    assert sorted(cuts.functions().tolist()) == [[-5, 0], [0, -1], [1, 1]]


def test_cuts_that_stand_alone_keep_only_the_feasibility_cuts():
    cuts = vee()
    assert cuts.renew(np.array([[-9.0, 0]]), POINTS[:1], alone=True) == 2
    assert cuts.functions().tolist() == [[-9, 0]]
    assert (cuts.feasibility_cuts().tolist(), list(cuts.origins.values())) == ([[-2, 1]], ["a drought"])


def test_a_lift_outdates_every_copy_and_moves_no_feasibility_cut():
    cuts = vee()
    epoch = cuts.epoch
    cuts.lift(2)
    assert cuts.epoch > epoch
    assert (cuts.values(POINTS).tolist(), cuts.feasibility_cuts().tolist()) == ([3, 3], [[-2, 1]])
