from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.policy.files import fingerprint
from saved_models import reservoir


def data(model, risk=None, future_bound=None):
    return fingerprint.of_data(model.problem, measures_by_node(model.problem, risk), future_bound)


def blend(share):
    return lambda costs, masses: (1 - share) * masses + share * (costs == costs.max())


def uniform(high):
    return msp.Sampler(lambda rng, count: rng.uniform(10, high, count))


def variants():
    yield from (data(reservoir(rain)) for rain in ((45, 10, 90), (45, 10, 90.000001), (10, 45, 90)))
    yield from (
        data(reservoir(rain)) for rain in (stats.gamma(2, 10), stats.gamma(2.001, 10), uniform(80), uniform(81))
    )
    yield data(reservoir(initial=71))
    yield from (data(reservoir(), future_bound=bound) for bound in (0.0, -1.0))
    risks = msp.CVaR(0.5), msp.CVaR(0.5, 0.5), {1: msp.CVaR(0.5)}, msp.WorstCase(), blend(0.1), blend(0.2)
    yield from (data(reservoir(), risk) for risk in risks)


def test_every_datum_counts_and_nothing_else():
    first = list(variants())
    assert len(set(first)) == len(first)
    assert list(variants()) == first


def test_the_last_bit_does_not_count():
    assert data(reservoir((np.nextafter(45, 0), np.nextafter(10, 11), 90))) == data(reservoir())


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_encodings_and_line_ends_do_not_count(encoding, line_end):
    msp.write(reservoir(), "plain.sof.json")
    text = Path("plain.sof.json").read_text().replace("{", "{\n")
    Path("other.sof.json").write_text(text, encoding=encoding, newline=line_end)
    plain, other = msp.read("plain.sof.json"), msp.read("other.sof.json")
    assert fingerprint.of_structure(plain.problem) == fingerprint.of_structure(other.problem)
    assert data(plain) == data(other)
