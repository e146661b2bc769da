"""The noise of a scan's coils: how to make it white, and its level."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.calibration.espirit import kernel_for, patches_of

QUIET = 1e-10  # a power below this share of the largest is rounding error
# Signal leaks into the centre's estimate of the noise, and makes it up to about twice that of the
# outskirts. This many times can only come from a filter that has damped the outskirts.
FILTERED = 8.0
WEAKEST = 0.03  # the quantile of the singular values that stands for the noise


class Whitening(NamedTuple):
    mixing: NDArray  # (coil, coil); it keeps the data's units
    unmixing: NDArray
    noise: float  # E|n|² of one sample after it


def whitening(outskirts: NDArray, covariance: NDArray | None) -> Whitening:
    """Whiten by a noise scan's `covariance` E[n nᴴ], or else by `outskirts` (coil, sample)."""
    # The outskirts hold signal too, which makes coils look more correlated than their noise is.
    # Going half way to white, on a log scale, guards against either being wrong.
    exponent = 0.5
    if covariance is None:
        covariance, exponent = outskirts @ outskirts.conj().T / outskirts.shape[1], 0.25
    powers, basis = np.linalg.eigh(covariance)
    levels = np.maximum(powers / max(float(powers.mean()), QUIET), 1e-6) ** exponent
    mixing, unmixing = (basis / levels) @ basis.conj().T, (basis * levels) @ basis.conj().T
    return Whitening(mixing, unmixing, max(float(np.mean(powers / levels**2)), QUIET))


def level_at_centre(centre: NDArray) -> float:
    """E|n|² of one sample of a whitened `centre` (coil, ...), which needs several coils.

    The patches of k-space span a subspace, so their weakest directions hold only noise. Their power
    is compared with the power that white noise of unit variance has in its weakest directions.
    """
    return _weakest_power(centre) / _weakest_power_of_white_noise(centre.shape)


def _weakest_power(centre: NDArray) -> float:
    patches = patches_of(centre, kernel_for([centre]))
    narrow = patches if len(patches) >= patches.shape[1] else patches.T
    powers = np.linalg.eigvalsh(narrow.conj().T @ narrow).clip(0)
    return float(np.quantile(np.sqrt(powers), WEAKEST)) ** 2


@cache
def _weakest_power_of_white_noise(shape: tuple[int, ...]) -> float:
    parts = np.random.default_rng(0).normal(scale=0.5**0.5, size=(*shape, 2))
    return _weakest_power(parts @ [1, 1j])
