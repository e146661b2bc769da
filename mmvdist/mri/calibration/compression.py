"""No more coils than the signal needs, for the solves that apply them in every step.

Where a scan has whole readouts, each position along them is a problem of its own, which few coils
see. So each gets virtual coils of its own (Zhang, Pauly, Vasanawala and Lustig, 2013, "Coil
compression for accelerated imaging with Cartesian sampling", Magn. Reson. Med. 69). They are
orthonormal mixtures, so the model stays exact for them, and only what the others saw is lost.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.physics.encoding import Encoding

# The coils that are left out hold at most this share of the maps' power, and of the signal at most
# this many times the power of one coil's noise.
MOST_LOST, MOST_SIGNAL_LOST = 1e-3, 2.0


def strongest_coils(encoding: Encoding, noise_over_signal: float) -> NDArray | None:
    """The mixing matrices (row or 1, virtual, coil), or None if there are no maps to tell."""
    if (maps := encoding.maps) is None:
        return None
    sets, coils = maps.shape[:2]
    most_lost = min(MOST_LOST, MOST_SIGNAL_LOST * noise_over_signal / coils)
    # To unfold the pixels that alias onto each other takes more coils than there are pixels.
    measured_share = min(sampling.spectra[1].mean() for sampling in encoding.samplings)
    least = sets * (math.ceil(1 / max(measured_share, 1 / coils)) + 1)
    by_rows = encoding.samplings[0].readout == 2 - maps.ndim
    rows = maps.reshape(sets, coils, maps.shape[2] if by_rows else 1, -1).swapaxes(1, 2)
    powers, bases = np.linalg.eigh(np.sum(rows @ rows.conj().mT, 0))
    needed = np.count_nonzero(powers.sum(0).cumsum() > most_lost * powers.sum())
    return bases[..., -max(needed, least) :].conj().mT


def compressed(mixing: NDArray | None, values: NDArray) -> NDArray:
    """Maps (set, coil, ...) or data (vector, coil, ...), in the virtual coils."""
    if mixing is None:
        return values
    rows = values.reshape(*values.shape[:2], len(mixing), -1).swapaxes(1, 2)
    return (mixing @ rows).swapaxes(1, 2).reshape(len(values), -1, *values.shape[2:])
