"""The SMPS reader on small models whose optima can be derived by hand."""

import gzip
import random
import re
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.smps import is_smps, read_smps
from jaxmsp.methods.extensive.form import extensive_optimum

pytestmark = pytest.mark.filterwarnings("error")

# Buy X at 1 now or Y at 3 later, to meet a demand. At 2 or 6 with equal odds, it is best to buy 6 now.
CORE = """NAME          SHOP
ROWS
 N  COST
 L  SPACE
 G  DEMAND
COLUMNS
    X         COST      1.0            SPACE     1.0
    X         DEMAND    1.0
    Y         COST      3.0            DEMAND    1.0
RHS
    RHS       SPACE     10.0           DEMAND    4.0
ENDATA
"""
TIME = """TIME          SHOP
PERIODS
    X         SPACE                    T1
    Y         DEMAND                   T2
ENDATA
"""
STOCH = """STOCH         SHOP
INDEP         DISCRETE
    RHS       DEMAND    2.0            T2        0.5
    RHS       DEMAND    6.0            T2        0.5
ENDATA
"""

# Buy X at 1.9, Y at 2 or Z at 3 in three periods, to meet a demand in the third.
THREE = {
    "core": "ROWS\n N COST\n L R1\n L R2\n G DEMAND\nCOLUMNS\n X COST 1.9 R1 1\n X DEMAND 1\n Y COST 2 R2 1\n"
    " Y DEMAND 1\n Z COST 3 DEMAND 1\nRHS\n RHS R1 10 R2 10\n RHS DEMAND 4\nBOUNDS\n UP B X 9\nENDATA\n",
    "time": "PERIODS\n X R1 T1\n Y R2 T2\n Z DEMAND T3\nENDATA\n",
}
TREE = (
    "SCENARIOS; SC A ROOT 0.25 T1; RHS R2 9 DEMAND 2; SC B A 0.25 T3; RHS DEMAND 6;"
    " SC C B 0.25 T2; RHS R2 8; SC D C 0.25 T3; Z COST 1"
)


def text(lines):
    return lines.replace(";", "\n") + "\nENDATA\n"


def write(core=CORE, time=TIME, stoch=STOCH, encode=str.encode):
    for suffix, content in (("cor", core), ("tim", time), ("sto", stoch)):
        Path(f"shop.{suffix}").write_bytes(encode(content))
    return Path.cwd()


def read(stoch=None, core=CORE, time=TIME, **options):
    return read_smps(write(core, time, STOCH if stoch is None else text(stoch)), **options)


def optimum(*arguments, **options):
    return pytest.approx(extensive_optimum(read(*arguments, **options)), abs=1e-7)


def extended(lines):
    return CORE.replace("ENDATA\n", text(lines))


def warned(words):
    return pytest.warns(JaxmspWarning, match=words) if words else nullcontext()


def test_two_stages_are_two_nodes_linked_by_the_column_that_the_second_uses():
    problem = read()
    first, second = problem.nodes
    assert (problem.name, first.name, second.name) == ("SHOP", "T1", "T2")
    assert (first.program.incoming, first.program.states, second.program.states) == ((), ("X",), ())
    assert second.program.randoms == ("rhs(DEMAND)",)
    assert extensive_optimum(problem) == pytest.approx(6)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.lower().encode(),
        lambda text: re.sub(" +", "\t", text).encode(),
        lambda text: re.sub(" +", " ", text).replace("\n ", "\n").encode(),
        lambda text: text.replace("\n", "\n ").encode(),
        lambda text: text.replace("\n", "\r\n\r\n* café\r\n").encode("latin-1"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig").rstrip(),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("6.0", ".6D+01").replace("3.0", "30.-1").encode(),
        lambda text: (
            text.replace("DEMAND", "MY ROW").replace("X   ", "X 1 ").replace("T2 ", "T 2").replace("T2", "T 2").encode()
        ),
        lambda text: re.sub("^(TIME|STOCH)", "NAME", text).encode(),
        lambda text: text.replace("T2        0.5", "0.5 $ no period").encode(),
        lambda text: text.replace("RHS       SPACE", "SPACE").encode(),
        lambda text: text.replace("RHS       SPACE", "B SPACE").encode(),
    ],
)
def test_spelling_changes_nothing(encode):
    assert extensive_optimum(read_smps(write(encode=encode))) == pytest.approx(6)


@pytest.mark.parametrize(
    ("lines", "lower", "upper", "warning"),
    [
        (" UP B X 4", 0, 4, None),
        (" UP X 4; LO X -1", -1, 4, None),
        (" UP B X -4", -np.inf, -4, "negative upper bound"),
        (" UP B X -4; LO B X -6", -6, -4, None),
        (" FX B X 2", 2, 2, None),
        (" FR B X", -np.inf, np.inf, None),
        (" UP B X 4; MI B X 0", -np.inf, 4, None),
        (" UP B X 4; PL X", 0, np.inf, None),
        (" LO B X -1e30; UP B X Inf", -np.inf, np.inf, None),
        (" BV B X", 0, 1, None),
        (" LI B X 1; UI B X 3", 1, 3, None),
        (" UP B X 4; UP OTHER X 5", 0, 4, "first vector"),
    ],
)
def test_bounds(lines, lower, upper, warning):
    with warned(warning):
        program = read(core=extended(f"BOUNDS;{lines}"), relax_integers=True).nodes[0].program
    assert (*program.lower.base, *program.upper.base) == (lower, upper)


@pytest.mark.parametrize(
    ("code", "width", "limits"), [("L", -3, (7, 10)), ("G", -3, (10, 13)), ("E", 3, (10, 13)), ("E", -3, (7, 10))]
)
def test_ranges(code, width, limits):
    core = extended(f"RANGES; R SPACE {width}").replace(" L  SPACE", f" {code}  SPACE")
    program = read(core=core).nodes[0].program
    assert (*program.row_lower.base, *program.row_upper.base) == limits


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n    MAXIMIZE"])
def test_a_maximised_objective_with_a_constant(sense):
    core = extended(" RHS COST -100").replace("ROWS", f"{sense}\nROWS").replace("COST      ", "COST     -")
    assert optimum(core=core) == 94


def test_free_rows_are_left_out_and_objname_picks_the_objective():
    core = extended(" RHS FREE 5").replace("ROWS", "OBJNAME COST\nROWS\n N FREE").replace("RHS\n", " Y FREE -9\nRHS\n")
    problem = read(core=core)
    assert [node.program.constraints for node in problem.nodes] == [("SPACE",), ("DEMAND",)]
    assert extensive_optimum(problem) == pytest.approx(6)


def test_an_explicit_time_file_needs_no_order_in_the_core():
    core = CORE.replace(" L  SPACE\n G  DEMAND", " G  DEMAND\n L  SPACE")
    assert optimum(core=core, time=text("PERIODS EXPLICIT; T1; T2;ROWS; SPACE T1; DEMAND T2;COLUMNS; Y T2; X T1")) == 6


def test_a_row_that_uses_a_later_column_holds_in_every_outcome():
    core = CORE.replace("RHS\n", " Y SPACE -1\nRHS\n").replace("10.0", "3.0")  # X <= 3 + Y
    with warned("moved"):
        assert optimum(core=core) == 3 + 3 * 3 / 2


@pytest.mark.parametrize(
    ("stoch", "value"),
    [
        ("INDEP DISCRETE ADD; RHS DEMAND -2 0.5; RHS DEMAND 2 0.5", 6),
        ("INDEP DISCRETE MULTIPLY; RHS DEMAND 0.5 0.5; RHS DEMAND 1.5 0.5", 6),
        ("INDEP DISCRETE; RHS DEMAND 2 1; RHS DEMAND 60 0", 2),
        ("INDEP DISCRETE; RHS DEMAND 2 0.9; RHS DEMAND -1e30 0.1", 2),
        ("INDEP DISCRETE; Y COST 0.2 0.5; Y COST 0.8 0.5", 2),
        ("INDEP DISCRETE; X DEMAND 1 0.5; X DEMAND 2 0.5", 4),
        ("INDEP DISCRETE; Y DEMAND 6 0.5; Y DEMAND 12 0.5", 1.5),
        ("INDEP DISCRETE; RHS COST -1 0.5; RHS COST -3 0.5", 6),
        ("INDEP DISCRETE; LO B Y 1 T2 0.5; LO B Y 3 T2 0.5", 9),
        ("INDEP DISCRETE; FX Y 1 0.5; FX Y 2 0.5", 7.5),
        ("INDEP DISCRETE; RHS DEMAND 2 0.5; RHS DEMAND 6 0.5; RANGE DEMAND -1 0.5; RANGE DEMAND 2 0.5", 7.5),
        ("BLOCKS; BL K T2 0.5; RHS DEMAND 2; Y COST 0.5; BL K T2 0.5; RHS DEMAND 6", 2),
        ("BLOCKS; BL K 0.5; RHS DEMAND 2; BL K 0.5; Y COST 0.5; RHS DEMAND 6", 3),
        ("SCENARIOS; SC A ROOT 0.5 T2; RHS DEMAND 2; SC B ROOT 0.5 T2", 4),
        ("SCENARIOS; SC A 'ROOT' 0.5 T1; RHS DEMAND 2; SC B A 0.5 T2", 2),
        ("SCENARIOS; SC A ROOT 0.5 T1; RHS DEMAND 2; SC B ROOT 0.5 T1; RHS DEMAND 6", 6),
        ("SCENARIOS; SC A ROOT 0.5; RHS DEMAND 2; SC B A 0.5; RHS DEMAND 6", 6),
        ("SCENARIOS; SC A ROOT 0.5 T2; X COST 0.5; SC B ROOT 0.5 T2; RHS DEMAND 6", 3),
        ("SCENARIOS; SC A ROOT 0 T2; RHS DEMAND 2; SC B A 1 T2", 2),
        ("SCENARIOS DISCRETE ADD; SC A ROOT 0.5 T2; RHS DEMAND -2; SC B A 0.5 T2; RHS DEMAND 2", 6),
        ("SCENARIOS; SC A ROOT 0.5 T2; Y COST 0.1; UP B Y 1; SC B A 0.5 T2; PL B Y", 3.1),
        (
            "SCENARIOS; SC A ROOT .5 T2; Y COST 0.2; SC B A .5 T2; Y COST 0.8;INDEP; RHS DEMAND 2 .5; RHS DEMAND 4 .5",
            1.5,
        ),
    ],
)
def test_random_entries(stoch, value):
    assert optimum(stoch) == value


def test_a_random_range_on_an_equality_may_change_sides():
    core = CORE.replace(" G  DEMAND", " E  DEMAND")  # X + Y in [4, 5] or in [1, 4]
    assert optimum("INDEP; RNG DEMAND 1 0.2; RNG DEMAND -3 0.8", core=core) == 1 + 0.2 * 9


def test_a_continuous_range_replaces_both_sides_of_the_cores():
    core = extended("RANGES; R DEMAND 5").replace(" G  DEMAND", " E  DEMAND")
    node = read("INDEP UNIFORM; R DEMAND -3 -1", core=core).nodes[1]
    outcome = node.noise.at_uniforms(np.array([[0.5]]), None)
    assert (node.program.row_lower.at(outcome).item(), node.program.row_upper.at(outcome).item()) == (2, 4)


@pytest.mark.parametrize(
    ("header", "numbers", "quantiles"),
    [
        ("UNIFORM", "2 T2 6", (4, 5.3653790)),
        ("UNIFORM MULTIPLY", "1 2", (6, 7.3653790)),
        ("NORMAL", "5 T2 9", (5, 8)),
        ("NORMAL ADD", "1 9", (5, 8)),
        ("NORMAL MULTIPLY", "1 0.25", (4, 6)),
    ],
)
def test_continuous_distributions(header, numbers, quantiles):
    noise = read(f"INDEP {header}; RHS DEMAND {numbers}").nodes[1].noise
    values = noise.at_uniforms(np.array([[0.5], [0.8413447461], [0.0]]), None)[:, 0]  # the median and one deviation
    assert values[:2] == pytest.approx(quantiles)
    assert np.isfinite(values[2])


def test_scenarios_that_differ_in_the_first_period_have_their_own_first_nodes():
    with warned("differ in the first period"):
        assert optimum("SCENARIOS; SC A ROOT 0.5 T1; X COST 2; SC B ROOT 0.5 T1") == (8 + 4) / 2


def test_a_state_passes_through_a_stage_with_its_bounds():
    problem = read("INDEP; RHS DEMAND 2 T3 0.5; RHS DEMAND 6 T3 0.5", **THREE)
    middle = problem.nodes[1].program
    assert (middle.incoming, middle.states, middle.variables) == (("X",), ("X", "Y"), ("Y", "X"))
    assert middle.upper.base.tolist() == [np.inf, 9]
    assert extensive_optimum(problem) == pytest.approx(2 * 1.9 + 4 * 3 / 2)


def test_a_right_hand_side_that_is_revealed_early_becomes_a_state():
    problem = read("INDEP; RHS DEMAND 2 T2 0.5; RHS DEMAND 6 T2 0.5", **THREE)
    assert [node.program.states for node in problem.nodes] == [("X",), ("X", "Y", "rhs(DEMAND)"), ()]
    assert extensive_optimum(problem) == pytest.approx(2 * 1.9 + 4 * 2 / 2)


@pytest.mark.parametrize(("period", "nodes", "value"), [("T2", 5, 4 * (1 + 2) / 2), ("T3", 3, 4 * 1.9)])
def test_a_cost_that_is_revealed_early_is_seen_by_the_earlier_decision(period, nodes, value):
    problem = read(f"INDEP; Z COST 1 {period} 0.5; Z COST 5 {period} 0.5", **THREE)
    assert (len(problem.nodes), extensive_optimum(problem)) == (nodes, pytest.approx(value))


def test_two_early_blocks_combine():
    stoch = "INDEP; Z COST 1 T2 0.25; Z COST 5 T2 0.75; Z DEMAND 2 T2 0.5; Z DEMAND 4 T2 0.5"
    assert optimum(stoch, **THREE) == 4 * (0.25 * (1 / 2 + 1 / 4) + 0.75 * (2 + 5 / 4)) / 2


def test_a_tree_shares_programs_and_merges_leaves():
    problem = read(TREE, **THREE)
    assert [node.name for node in problem.nodes] == ["T1", "T2/A", "T2/C", "T3/A", "T3/C"]
    assert len({node.program for node in problem.nodes}) == 3
    assert problem.nodes[4].noise.outcomes()[0].tolist() == [[6, 3], [6, 1]]
    assert extensive_optimum(problem) == pytest.approx(2 * 1.9 + (4 * 1.5 + 4 * 2) / 2)


def test_probabilities_near_one_are_scaled_unless_they_are_kept():
    stoch = "SCENARIOS; SC A ROOT 0.495 T2; RHS DEMAND 2; SC B ROOT 0.495 T2; RHS DEMAND 6"
    with warned("sum to 0.99"):
        assert optimum(stoch) == 6
    assert optimum(stoch, keep_probabilities=True) == 6 * 0.99


def test_a_period_under_another_name_is_matched_by_its_number():
    with warned('read as "T3"'):
        problem = read("INDEP; RHS DEMAND 2 PERIOD3 0.5; RHS DEMAND 6 PERIOD3 0.5", **THREE)
    assert [node.noise.count for node in problem.nodes] == [1, 1, 2]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"stoch": "INDEP; RHS DEMAN 2 1"},
            'shop.sto, line 2: row "DEMAN" is not in shop.cor. The closest name is "DEMAND"',
        ),
        ({"stoch": "INDEP; YY DEMAND 2 1"}, 'neither a column.*closest name is "Y"'),
        ({"stoch": "INDEP; RHS DEMAND 2 0.9"}, "sum to 0.9"),
        ({"stoch": "INDEP; RHS DEMAND 2 -1"}, "not between 0 and 1"),
        ({"stoch": "INDEP; RHS DEMAND nan 1"}, "not a number"),
        ({"stoch": "INDEP; RHS DEMAND 2,5 1"}, "decimal point"),
        ({"stoch": "INDEP; RHS DEMAND 2 T3 1"}, 'period "T3" is not in shop.tim'),
        ({"stoch": "INDEP; RHS SPACE 2 T2 1"}, "already uses it"),
        ({"stoch": "INDEP; Y COST 1e30 1"}, "cannot be inf"),
        ({"stoch": "INDEP GAMMA; RHS DEMAND 2 1"}, '"GAMMA" is not supported'),
        ({"stoch": "INDEP NORMAL; RHS DEMAND 2 -1"}, "variance"),
        ({"stoch": "INDEP NORMAL; RNG DEMAND 2 1"}, "either sign"),
        ({"stoch": "INDEP NORMAL; Z COST 2 T2 1", **THREE}, "only for a right-hand side"),
        ({"stoch": "INDEP; RHS DEMAND 2 1;BLOCKS; BL K T2 1; RHS DEMAND 3"}, "already has a distribution"),
        ({"stoch": "BLOCKS; RHS DEMAND 2"}, "begins with BL"),
        ({"stoch": "CHANCE; G CC DEMAND 0.9"}, "chance constraints"),
        ({"stoch": "SCENARIOS; SC A B 1 T2"}, 'scenario "B" is not in'),
        ({"stoch": "SCENARIOS; SC A ROOT 0.5 T2; SC B A 0.5 T2; X COST 2"}, "still shares"),
        ({"core": extended("BOUNDS; SC B X 3")}, "semi-continuous"),
        ({"core": extended("QUADOBJ; X X 1")}, "linear program"),
        ({"core": extended(" RHS SPACE 3")}, "given twice"),
        ({"core": CORE.replace(" N ", " E ")}, "no objective"),
        ({"time": text("PERIODS; Y DEMAND T1; X SPACE T2")}, "order of the core"),
        ({"time": text("PERIODS; T1; T2;COLUMNS; X T1; Y T2")}, '"SPACE" has no period'),
    ],
)
def test_refusals(files, message):
    with pytest.raises(InputError, match=message):
        read(**files)


def test_too_many_nodes_are_refused_before_they_are_built():
    costs = "".join(f"; Z COST {value} T2 0.0005; Z DEMAND {value} T2 0.0005" for value in range(2000))
    with pytest.raises(InputError, match="nodes"):
        read(f"INDEP{costs}", **THREE)


@pytest.mark.parametrize("role", ["core", "time", "stoch"])
@pytest.mark.parametrize("whole", [{"core": CORE, "time": TIME, "stoch": STOCH}, THREE | {"stoch": text(TREE)}])
def test_no_truncation_is_silent(whole, role):
    for length in range(len(whole[role]) - 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read_smps(write(**whole | {role: whole[role][:length]}))
                complaint = str(caught[0].message)
                assert whole[role][length - 1] == "\n"
                assert role == "core" or whole[role][length:] == "ENDATA\n"
            except InputError as error:
                complaint = str(error)
        assert f"shop.{role[:3]}" in complaint


def test_a_whole_file_without_endata_is_read_with_a_warning():
    with warned("shop.sto has no ENDATA"):
        assert extensive_optimum(read_smps(write(stoch=STOCH.replace("ENDATA\n", "")))) == pytest.approx(6)


def test_companions_are_found_by_name():
    folder = write()
    Path("shop.sto").rename("shop-2.STO")
    Path("shop-big.stoch.gz").write_bytes(gzip.compress(STOCH.replace("6.0", "8.0").encode()))
    Path("other.tim").write_text("not this one")
    assert extensive_optimum(read_smps(Path("shop-2.STO"))) == pytest.approx(6)
    assert extensive_optimum(read_smps(folder, stoch=Path("shop-big.stoch.gz"))) == pytest.approx(8)
    with pytest.raises(InputError, match=r"several files.*stoch="):
        read_smps(Path("shop.cor"))
    assert [is_smps(Path(name)) for name in (".", "a.COR.gz", "a.sof.json")] == [True, True, False]


def mutated(content, rng):
    lines = [line.split(" ") for line in content.split("\n")]
    words = [
        *content.split(),
        "1e30",
        "-inf",
        "0",
        "-1",
        "ROOT",
        "UP",
        "FR",
        "BL",
        "RNG",
        "NORMAL",
        "MULTIPLY",
        "$",
        "",
    ]
    line = rng.choice(lines)
    match rng.randrange(5):
        case 0:
            lines.remove(line)
        case 1:
            lines.insert(rng.randrange(len(lines)), line)
        case 2:
            line.insert(rng.randrange(len(line)), rng.choice(words))
        case _:
            line[rng.choice([place for place, word in enumerate(line) if word] or [0])] = rng.choice(words)
    return "\n".join(" ".join(line) for line in lines)


@pytest.mark.parametrize(
    "stoch",
    [
        TREE,
        "BLOCKS; BL K T2 0.5; RHS DEMAND 2 R2 5; UP B Z 7; BL K T2 0.5; RHS DEMAND 6; PL B Z",
        "INDEP UNIFORM ADD; RHS DEMAND 1 T2 2; RNG R2 1 2;INDEP DISCRETE; Z COST 1 T2 0.5; Z COST 5 T2 0.5",
    ],
)
def test_a_mutated_model_gives_a_sound_problem_or_an_input_error(stoch):
    warnings.simplefilter("ignore", JaxmspWarning)
    rng, accepted = random.Random(1), 0
    for _ in range(400):
        files = THREE | {"stoch": text(stoch)}
        for role in rng.choices(list(files), k=rng.randint(1, 2)):
            files[role] = mutated(files[role], rng)
        try:
            problem = read_smps(write(**files))
        except InputError as error:
            assert "shop." in str(error)
            continue
        accepted += 1
        for node in problem.nodes:
            outcomes = node.noise.draw(np.random.default_rng(0), 2)
            assert np.isfinite(node.program.cost.at(outcomes)).all()
            assert (node.program.row_lower.at(outcomes) <= node.program.row_upper.at(outcomes)).all()
    assert accepted > 20
