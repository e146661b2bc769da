"""The rounds of `ImagePrior` for a scan's 2-D images on a CPU, in NumPy and compiled kernels.

They compute what the JAX code computes, which serves all other problems and devices and is what
they are tested against. XLA passes over memory several times for the framelet, and compiles for
each shape. These pass once, and compile once for all shapes.

Unknowns are (set, vector, part, pixel) here, where `part` holds a real and an imaginary part.
"""

import jax
import numpy as np

from mmvdist.protocol import ProblemInfo


def suits(info: ProblemInfo) -> bool:
    """Only a scan with sensitivities is nearly real."""
    is_image = len(info.shape) == 2 and min(info.shape) >= 3  # the filters fit into it
    is_plain = info.dtype == np.float32 and info.x_scale == info.y_scale
    return info.nearly_real and is_image and is_plain and jax.default_backend() == "cpu"
