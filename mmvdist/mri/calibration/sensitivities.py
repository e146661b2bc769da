"""`maps` and `image_complex`: the coils' images as sensitivities times one image with a phase.

Data fix only their product, so the maps' phase is a convention. Maps that the user gave keep their
own. In ours the first coil that sees the object is real, so that images which were reconstructed
apart, such as echoes, have phases that can be compared.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import squared

WEAK = 0.01  # a coil with this share of the mean coil's power is too weak to give the phase
BLUR = 2.0  # in pixels: of the coils' images, where they have to stand in for maps


def normalised(maps: NDArray) -> NDArray:
    """`maps` (set, coil, *grid) with unit norm over the coils. Empty pixels stay zero."""
    maps = maps / (max(abs(maps.real).max(), abs(maps.imag).max()) or 1)
    norms = np.sqrt(squared(maps).sum(1, keepdims=True))
    return maps * np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-6)


def in_other_coils(maps: NDArray, mixing: NDArray) -> NDArray:
    """The normalised maps of the coils that `mixing` (new coil, coil) makes of those of `maps`."""
    return normalised(np.stack([np.tensordot(mixing, one, 1) for one in maps]))


def with_real_coil(maps: NDArray) -> NDArray:
    """`maps` without the phase of the first coil that is not weak."""
    powers = np.array([np.vdot(coil, coil).real for coil in maps[0]])
    first = np.argmax(powers >= WEAK * powers.mean())
    return maps * np.exp(-1j * np.angle(maps[:, first, None]))


def maps_of_images(coils: NDArray) -> NDArray:
    """One set of maps from the images `coils` (coil, *grid) themselves."""
    return with_real_coil(normalised(gaussian_filter(coils, BLUR, axes=(-2, -1))[None]))
