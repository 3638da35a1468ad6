"""Every tolerance of the solver and its kernels, with its reason.

*Scaled* numbers are in a stage's units, in which its ordinary values and costs are near 1. The *terms* of a sum are the
summed sizes of what it adds up. Before you add a number here, look for one that has the same reason.
"""

# Rounding in float64
ROUNDING = 1e-14  # of its terms: the error of one sum
LAST_PLACES = 4e-16  # of its terms, by which a bound or an intercept is lowered, since they may cancel
NOISE = 1e-12  # of a number's own kind: what a chain of sums, or a solver, leaves of an exact zero

# The certificate of a lane
LANE_GAP = 1e-7  # the relative gap at which a lane counts as solved exactly
ROW_SHARE = 0.1  # the miss of a row that is allowed, as a share of the gap that is
DUAL_TOLERANCE = 5e-9  # of a small cost: the reduced cost that may point along a loose bound
TIE = 1e-10  # a reduced cost this small, beside its variable's cost or a small one, leaves the variable free
INFEASIBILITY = 2e-7  # scaled: rows missed by less in all are met, since the incoming state came from a solver too
BOUND_ERROR = 1e-5  # relative: more than the lanes' tolerances can add up to

# The certificate of any other LP, which has no units
LP_GAP = 1e-10  # relative: bounds that are closer prove the optimum
DUAL_NOISE = 1e-8  # of the objective's terms; rounding that huge duals magnify beyond this is charged to the bound
RAY_GAIN = 1e-10  # of its cost terms: what a ray must gain, so that missing its rows by `NOISE` cannot account for it

# Bounds that stand for "no limit"
NO_LIMIT = 1e15  # beside a number this large, float64 cannot see ordinary data
LOOSE_RATIO = 1e6  # a bound so many times the value that it limits, or the other end of its range, is loose
KIND_RATIO = 1e3  # between one size and the next: it parts ordinary data from penalties and generous bounds
WORKING_RANGE = 1e4  # a bound so many times the values that a state has had says nothing of where it will be
SOLVER_INFINITY = 1e20  # what other solvers read and write as no bound

# Steep costs and cuts, scaled
STEEP = 1e5  # a cost or slope that turns a solver's tolerance into a gap that users would see
PROHIBITION = 1e7  # one that acts as a constraint; beside it, warm solvers have broken ties wrongly
COST_RANGE = 1e10  # one beside which a solver loses the ordinary costs altogether

# Cuts
IMPROVEMENT = 1e-11  # a cut that rises by less than this share above the others at its own state is rounding noise

# HiGHS
SOLVER_TOLERANCE = 1e-9  # scaled: by how much a simplex solver's rows and reduced costs may be off
SMALLEST_ENTRY = 1e-12  # HiGHS drops smaller entries of a matrix, whatever its options say
SOLVER_RANGE = 1e9  # of the data that a solver takes at once; beyond it HiGHS loses accuracy, and presolve has crashed
QP_REGULARISATION = 1e-11  # a curvature that HiGHS adds to every column; its default shows in the duals

# MILPs, scaled
WHOLE_ROOM = 1e-6  # by which a derived limit may miss a whole number, and still allow it
MILP_GAP = 1e-9  # relative and absolute, at which HiGHS ends its search
MILP_TOLERANCE = 1e-8  # on rows and on whole values, and the relative gap that proves the optimum of an extensive form

# Risk
VANISHING_PROBABILITY = 1e-20  # it changes no sum of probabilities, yet a product of 15 of it is still above 0

# Quadratic costs
FINE_ROUNDING = 1e-5  # relative: the error of a form's entries that were kept in six digits, or in float32
COARSE_ROUNDING = 1e-2  # relative: a form that curves the wrong way by more is no rounded convex one
PROXIMAL_GAP = 1e-6  # of the term's money and of the step's gain, at which a proximal problem counts as solved
ZERO_STATE = 1e-8  # scaled: a state below this is a solver's 0, and says nothing of the size for its proximal term
PROXIMAL_REACH = 1e7  # a limit so many steps away would only spoil a solver's start, so it is left to the certificate
SQUARE_RESOLUTION = 1e-7  # of a value; its square is what float64 can tell of a parabola's distance from a tangent
SQUARE_WEIGHT = 1e-8  # of the largest cost: it keeps a square down where the objective gives it no weight
