import numpy as np
import pytest

from jaxssm.io import scalp_positions

NAMES = ["Fp1", "C3", "C4", "T7", "O2", "Cz"]


@pytest.mark.parametrize(
    "names",
    [
        ["Fp1.", "C3..", "C4..", "T7..", "O2..", "Cz.."],
        [f"EEG {name}-REF" for name in ["FP1", "C3", "C4", "T3", "O2", "CZ"]],
    ],
)
def test_decorated_names_find_their_electrodes(names):
    places = scalp_positions(names)
    np.testing.assert_array_equal(places, scalp_positions(NAMES))
    assert places[0, 1] > 0.5 and places[1, 0] < -0.3 and places[4, 1] < -0.5


def test_unknown_names_get_no_map():
    assert scalp_positions([f"EXG Channel {n}" for n in range(8)]) is None
