"""A blur whose boundary the data contradict is marked, and no other."""

import numpy as np
import pytest
from scipy import ndimage

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.checks.boundary import rim

MODES = {"zero": "constant", "wrap": "wrap", "reflect": "reflect"}
KERNEL = np.hanning(11) / np.hanning(11).sum()
TRUTH = np.repeat([[1.0, 2, 0.5, 3], [2, 1, 1.5, 0.7]], 25, axis=1)


def blurred(x, kernel, boundary):
    noise = 0.01 * np.random.default_rng(0).normal(size=x.shape)
    return ndimage.convolve(x, kernel, mode=MODES[boundary]) + noise


def solve(true, assumed):
    blur = ops.Convolution(KERNEL, 100, boundary=assumed)
    return mmv.solve(mmv.Problem(blurred(TRUTH, KERNEL[None], true), blur, ops.Difference(100)))


@pytest.mark.parametrize("boundary", MODES)
def test_the_right_boundary_is_not_marked(boundary):
    result = solve(boundary, boundary)
    assert result["reliable"] and abs(result["x"] - TRUTH).max() < 0.02


@pytest.mark.parametrize("assumed", ["zero", "wrap"])
def test_a_record_that_goes_on_is_marked_with_the_way_out(assumed):
    with pytest.warns(mmv.ReliabilityWarning, match="boundary='reflect'"):
        assert not solve("reflect", assumed)["reliable"]


@pytest.mark.parametrize("true", ["zero", "reflect"])
def test_so_is_a_picture(true):
    picture, kernel = 1 + np.random.default_rng(1).random((40, 50)), np.outer(KERNEL, KERNEL)
    found = rim(ops.Convolution(kernel, picture.shape), blurred(picture, kernel, true))
    assert bool(found.doubts()) == (true == "reflect")


def test_a_peak_at_the_edge_is_no_level():
    box = np.ones(3) / 3
    assert not rim(ops.Convolution(box, 50), blurred(np.eye(50)[1], box, "zero")).doubts()
