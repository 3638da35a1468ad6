"""Small StochOptFormat documents for tests to change."""

import json
from pathlib import Path

NEWSVENDOR_PROFIT = 5.0  # buy 10 at 1 and sell them at 1.5; an eleventh sells only 6 times in 10


def variable(name):
    return {"type": "Variable", "name": name}


def terms(**coefficients):
    return [{"variable": name, "coefficient": value} for name, value in coefficients.items()]


def affine(constant=0, **coefficients):
    return {"type": "ScalarAffineFunction", "terms": terms(**coefficients), "constant": constant}


def quadratic(*products, **coefficients):
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": terms(**coefficients),
        "quadratic_terms": [{"coefficient": c, "variable_1": left, "variable_2": right} for c, left, right in products],
        "constant": 0,
    }


def constraint(function, kind, **limits):
    return {"function": function, "set": {"type": kind, **limits}}


def newsvendor():
    def subproblem(variables, profit, constraints, randoms):
        return {
            "state_variables": {"stock": {"in": "held", "out": "kept"}},
            "random_variables": randoms,
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in ("held", "kept", *variables, *randoms)],
                "objective": {"sense": "max", "function": profit},
                "constraints": [constraint(variable("kept"), "GreaterThan", lower=0), *constraints],
            },
        }

    selling = [
        constraint(affine(sold=1, kept=1, held=-1), "LessThan", upper=0) | {"name": "supply"},
        constraint(affine(sold=1, demand=-1), "LessThan", upper=0),
        constraint(variable("sold"), "GreaterThan", lower=0),
    ]
    demands = [{"probability": 0.4, "support": {"demand": 10}}, {"probability": 0.6, "support": {"demand": 14}}]
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 0}, "successors": {"morning": 1}},
        "nodes": {
            "morning": {"subproblem": "buy", "successors": {"day": 1}},
            "day": {"subproblem": "sell", "realizations": demands},
        },
        "subproblems": {
            "buy": subproblem([], affine(kept=-1), [], []),
            "sell": subproblem(["sold"], affine(sold=1.5), selling, ["demand"]),
        },
        "validation_scenarios": [[{"node": "morning"}, {"node": "day", "support": {"demand": 9}}]],
    }


def stage(document, name):
    """The MathOptFormat model of a subproblem."""
    return document["subproblems"][name]["subproblem"]


def saved(document, name="news.sof.json"):
    path = Path(name)
    path.write_text(json.dumps(document, indent=1), encoding="utf-8")
    return path
