"""Arrays on their way from host to host."""

import io

import numpy as np

from jaxmsp.runtime import hosts


def test_arrays_of_any_type_shape_and_order_arrive_as_they_were():
    table = np.array([[0.1, -np.inf, 1e-320], [-0.0, np.nan, 7]])
    sent = [(table, table.T, table[:, 1], np.array(3)), (), (np.empty((0, 4)), np.array([True, False]), np.arange(10))]
    arrived = hosts._unpacked(io.BytesIO(hosts.packed(sent).ljust(hosts.MESSAGE_BYTES)))
    before, after = (
        [[(part.dtype, part.shape, part.tobytes()) for part in arrays] for arrays in each] for each in (sent, arrived)
    )
    assert before == after
