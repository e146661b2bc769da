"""A field that is off resonance by f turns each pixel's signal by exp(−2πi f t).

At any time t that factor is a weighted sum of those at a few chosen times (time segmentation:
Sutton, Noll and Fessler, 2003). The same weights serve for the difference of two pixels'
frequencies, so FᴴF is a sum of as many Toeplitz matrices (Fessler et al., 2005).
"""

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.mri.physics.segments import Segments

ACCURACY = 1e-6  # of the factors. The misfit comes from FᴴF, and must still show the noise
MOST_CYCLES = 100  # by which the field may turn two pixels apart during a readout


def time_segments(field: NDArray, times: NDArray) -> Segments:
    """For a `field` (*grid) in Hz, and `times` in seconds that broadcast to the samples."""
    from scipy.linalg import interpolative

    distinct, which = np.unique(times.astype(float), return_inverse=True)
    widest = max(float(np.ptp(field)), float(abs(field).max()))
    if (cycles := widest * np.ptp(distinct)) > MOST_CYCLES:
        raise InputError(
            f"the field map spans {widest:.4g} Hz, which is {cycles:.0f} cycles in a readout of "
            f"{1e3 * np.ptp(distinct):.3g} ms, past the limit of {MOST_CYCLES}: check that it is "
            "in Hz and has no outliers, and check --dwell-us"
        )
    angles = 2 * np.pi * np.outer(np.linspace(0, widest, 32 + round(4 * cycles)), distinct)
    waves = np.concatenate([np.cos(angles), np.sin(angles)])
    count, order, rest = interpolative.interp_decomp(waves, ACCURACY, rand=False)
    weights = interpolative.reconstruct_interp_matrix(order, rest).astype(np.float32)
    factors = np.exp(-2j * np.pi * np.multiply.outer(distinct[order[:count]], field))
    return Segments(weights[:, which.reshape(times.shape)], factors.astype(np.complex64))
