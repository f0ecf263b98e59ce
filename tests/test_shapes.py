import numpy as np
import pytest
from jaxtyping import Array, Float

from jaxssm import hmm
from tests.shapes import checked


def test_a_shape_that_belies_its_annotation_fails():
    @checked
    def flip(x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        return x.T

    assert flip(np.ones((2, 2))).shape == (2, 2)
    with pytest.raises(AssertionError, match=r"return: \(3, 2\) is not 'rows columns'"):
        flip(np.ones((2, 3)))


def test_the_source_is_checked():
    assert hmm.smooth.__code__.co_filename.endswith("shapes.py")
