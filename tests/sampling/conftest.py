import numpy as np
import pytest

import mmvdist as mmv
from mmvdist import operators as ops


def unchanged(x):
    return x


@pytest.fixture(scope="session")
def steps():
    """The arguments of a `Problem` shaped like the paper's deblurring, to share compiling."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    blur = np.exp(-((grid[:, None] - grid) ** 2) / (2 * 0.03**2)) / 3
    truth = rng.random((4, 3))[:, np.searchsorted([0.3, 0.7], grid)]
    return truth @ blur.T + 0.1 * rng.normal(size=truth.shape), blur, ops.Difference(40), 1e-2


@pytest.fixture(scope="session")
def large():
    """Past the limit of dense solves, and with rows that are independent given the data.

    Its operator hides that it is the identity, so its vectors are split and drawn by CG.
    """
    rng = np.random.default_rng(0)
    truth = (rng.random(1100) < 0.1) * rng.normal(size=(3, 1100))
    y = (truth + 0.2 * rng.normal(size=truth.shape)).astype(np.float32)
    return y, mmv.Problem(y, ops.Function(unchanged, 1100), noise_variance=0.04)
