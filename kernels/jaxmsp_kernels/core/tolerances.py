"""Every tolerance of the solver and its kernels, with its reason.

*Scaled* numbers are in a stage's units, in which its ordinary values and costs are near 1. The *terms* of a sum are the
summed sizes of what it adds up. Before you add a number here, look for one that has the same reason. A test refuses
any number below 1e-4, or from 1e5 on, that stands elsewhere and is no count.
"""

# Rounding in float64
ROUNDING = 1e-14  # of its terms: the error of one sum
LAST_PLACES = 4e-16  # of its terms, by which a bound or an intercept is lowered, since they may cancel
NOISE = 1e-12  # of a number's own kind: what a chain of sums, or a solver, leaves of an exact zero
TINY = 1e-300  # stands in for a 0 that something is divided by
LARGEST_NUMBER = 1e100  # so that no sum or product of such numbers overflows

# The certificate of a lane
LANE_GAP = 1e-7  # the relative gap at which a lane counts as solved exactly
WIDEST_LANE_GAP = 1e-6  # to which a backend that is not exact may solve, where the run asks for little
ROW_SHARE = 0.1  # the miss of a row that is allowed, as a share of the gap that is
DUAL_TOLERANCE = 5e-9  # of a small cost: the reduced cost that may point along a loose bound
TIE = 1e-10  # a reduced cost this small, beside its variable's cost or a small one, leaves the variable free
INFEASIBILITY = 2e-7  # scaled: rows missed by less in all are met, since the incoming state came from a solver too
LEAST_MULTIPLIER = 1e-7  # of the largest in a proof of infeasibility: from here on a constraint is named as a cause

# The bounds of a run
BOUND_ERROR = 1e-5  # relative: more than the lanes' tolerances can add up to
COST_RESOLUTION = 1e-11  # of a typical cost: bounds this close are equal, also where the optimum is 0
ROUNDING_GAP = 1e-3  # relative: the most that steep penalties can make of rounding errors
NO_PROGRESS = 1e-9  # relative: a bound that moves by less, or a step that promises less, has gained nothing
# Closer to a kink than this, the small errors in the cuts' heights decide which side's slope is found.
SLOPE_STEPS = (2e-4, 7e-4, 4e-3, 2e-2)  # of the largest level: a water value is read so far above its own, then checked
DIFFERENCE_GAP = 1e-8  # to which optima are solved whose differences are reported

# The certificate of any other LP, which has no units
LP_GAP = 1e-10  # relative: bounds that are closer prove the optimum
DUAL_NOISE = 1e-8  # of the objective's terms; rounding that huge duals magnify beyond this is charged to the bound
RAY_GAIN = 1e-10  # of its cost terms: what a ray must gain, so that missing its rows by `NOISE` cannot account for it

# Bounds that stand for "no limit"
NO_LIMIT = 1e15  # beside a number this large, float64 cannot see ordinary data
LOOSE_RATIO = 1e6  # a bound so many times the value that it limits, or the other end of its range, is loose
KIND_RATIO = 1e3  # between one size and the next: it parts ordinary data from penalties and generous bounds
WORKING_RANGE = 1e4  # a bound so many times the values that a state has had says nothing of where it will be
STEP_REACH = 1e7  # a bound so many steps away would only spoil a solver's start, so it is left to the certificate
WIDE_BOX = 1e5  # scaled: a box this wide around a state suggests an unbounded model
WIDEST_BOX = 1e17  # scaled: HiGHS takes a bound not much wider for none
WIDEST_TRUST_REGION = 1e12  # scaled: a wider one restrains nothing
SOLVER_INFINITY = 1e20  # what other solvers read and write as no bound
MPS_INFINITY = 1e30  # the same in MPS and SMPS files
RELEASED = -1e30  # the height of a cut that no longer binds. It is finite, since its multiplier of 0 multiplies it

# Steep costs and cuts, scaled
STEEP = 1e5  # a cost or slope that turns a solver's tolerance into a gap that users would see
PROHIBITION = 1e7  # one that acts as a constraint; beside it, warm solvers have broken ties wrongly
COST_RANGE = 1e10  # one, or a constant, beside which a solver loses the ordinary costs altogether
KINK_DISTANCE = 1e-6  # from the foot of a steep slope; far more than two solvers' points differ by
KINK_HEIGHT = 1e-2  # further up such a slope, the tolerances are a negligible share of the cost

# Cuts and stored duals
IMPROVEMENT = 1e-11  # a cut that rises by less than this share above the others at its own state is rounding noise
DEEPER_CUT = 1e-6  # of its violation: by so much a feasibility cut must beat a parallel one
NEW_DUAL = 1e-9  # relative: a dual whose bound differs by less from a stored one's is that one again

# Simplex solvers
SOLVER_TOLERANCE = 1e-9  # scaled: by how much a simplex solver's rows and reduced costs may be off
SIMPLEX_ROWS = 1e-10  # scaled: the kernel's own for rows, which leaves room for undoing its presolve
SMALL_PIVOT = 1e-7  # beside its column: one such pivot wears an inverse out, so its column is not independent
SINGULAR_PIVOT = 1e-10  # a column whose best pivot is smaller is left out of a rebuilt basis
SINGLE_TOLERANCE = 1e-4  # scaled: for rows, reduced costs and pivots in float32
SINGLE_ROUNDING = 1e-6  # of its terms: the error of one sum in float32
PIN_ROOMS = 0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4  # relative: the room around a fixed state, tried until it is feasible
GUIDE_WEIGHT = 1e-6  # of a second objective: enough for a solver to see, and too little to change the first

# The interior point and PDHG
DOUBLE_REGULARISATION = 1e-9, 1e-6  # primal and dual, of the interior point's linear systems in float64
SINGLE_REGULARISATION = 1e-5, 1e-3  # and in float32
LEAST_CENTRING = 1e-6  # of the mean product of slacks and duals: the lowest target of one step
CUT_MISS = 1e-8  # scaled: a state that misses a feasibility cut by more would leave the next stage infeasible
RAY_QUALITY = 1e-6  # of a dual direction's gain, and that of its size: within these it marks an infeasible lane
WIDEST_WEIGHT = 1e5  # between PDHG's primal and dual steps; beyond it one of the two no longer moves
LEAST_WAY = 1e-30  # a shorter way between two restarts says nothing of that weight

# HiGHS
SMALLEST_ENTRY = 1e-12  # HiGHS drops smaller entries of a matrix, whatever its options say
SOLVER_RANGE = 1e9  # of the data that a solver takes at once; beyond it HiGHS loses accuracy, and presolve has crashed
QP_REGULARISATION = 1e-11  # a curvature that HiGHS adds to every column; its default shows in the duals

# MILPs, scaled
WHOLE_ROOM = 1e-6  # by which a derived limit may miss a whole number, and still allow it
MILP_GAP = 1e-9  # relative and absolute, at which HiGHS ends its search
MILP_TOLERANCE = 1e-8  # on rows and on whole values, and the relative gap that proves the optimum of an extensive form

# Probabilities and risk
WEIGHT_ROUNDING = 1e-9  # computed weights that sum to within this of 1 carry no discount
PROBABILITY_ROUNDING = 1e-6  # of given ones: it lets single precision through, and no typing mistake or lost line
SIXTH_DECIMAL = 5.001e-7  # what writing six decimals can cost one probability
MOST_LOST_MASS = 1e-4  # and all of them together
LEVEL_MARGIN = 2.0**-53  # the spacing of uniform draws; a quantile at 0 or 1 may be infinite
OUTERMOST_PROBE = 1e-6  # the level of the farthest quantile in a distribution's fingerprint; saved policies rest on it
INCOHERENCE = 1e-6  # of the spread of the costs; a measure that solves an LP for its weights errs by less
VANISHING_PROBABILITY = 1e-20  # it changes no sum of probabilities, yet a product of 15 of it is still above 0

# Other tools' files
SOF_ROUNDING = 1.5e-6  # of a sum of probabilities; three times 0.333333 is within it
SMPS_ROUNDING = 1e-7  # such a sum this close to 1 is not worth a warning
LINOPY_ZERO = 1e-10  # linopy drops such coefficients too before it calls a solver

# Quadratic costs
FLAT_CURVATURE = 1e-13  # of a form whose diagonal is 1: what rounding leaves of no curvature, for each variable
FINE_ROUNDING = 1e-5  # relative: the error of numbers that were kept in six digits, or in float32
COARSE_ROUNDING = 1e-2  # relative: a form that curves the wrong way by more is no rounded convex one
PROXIMAL_GAP = 1e-6  # of the term's money and of the step's gain, at which a proximal problem counts as solved
ZERO_STATE = 1e-8  # scaled: a state below this is a solver's 0, and says nothing of the size for its proximal term
SQUARE_RESOLUTION = 1e-7  # of a value; its square is what float64 can tell of a parabola's distance from a tangent
SQUARE_WEIGHT = 1e-8  # of the largest cost: it keeps a square down where the objective gives it no weight
