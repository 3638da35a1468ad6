import pytest

import jaxmsp as msp
from random_models import lake


@pytest.fixture(scope="module")
def lake_policy():
    return msp.solve(lake(), gap=1e-8, backend="highs").policy
