"""Real echoes without a noise floor.

A magnitude is never negative, so noise makes a weak echo too strong, and a decay too slow. An
echo's part along its true phase has no such floor. The phase from one echo to the next is smooth,
so a pixel's neighbours tell it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import squared

BLUR = 2.0  # in pixels, of the phase from one echo to the next
CLEARLY_OFF = 3.0  # standard deviations, by which a pixel must contradict the smooth phase
QUARTILE = 0.3186  # the lower one of the size of a standard normal number


def signed_magnitudes(echoes: NDArray) -> NDArray:
    """The `echoes` (draw, row, column, echo) along the phase of the first draw, the estimate."""
    estimate = echoes[0]
    steps = gaussian_filter(estimate[..., 1:] * estimate[..., :-1].conj(), BLUR, axes=(0, 1))
    angles = np.concatenate([np.zeros((*steps.shape[:2], 1)), np.angle(steps).cumsum(-1)], -1)
    # A pixel has one phase of its own, which its strong echoes decide.
    weights = gaussian_filter(abs(estimate), BLUR, axes=(0, 1))
    angles += np.angle(np.sum(weights * estimate * np.exp(-1j * angles), -1, keepdims=True))
    turned = estimate * np.exp(-1j * angles)
    # Across the true phase lies only noise. The last echo has the least signal to add to that.
    power = squared(estimate).sum(-1)
    is_bright = power >= power.mean()
    noise = np.quantile(abs(turned[is_bright, -1].imag), 0.25) / QUARTILE
    # Where the field is steep or fat meets water, an echo keeps its own phase.
    is_off = abs(turned - turned.real.clip(0)) > CLEARLY_OFF * noise
    return (echoes * np.exp(-1j * np.where(is_off, np.angle(estimate), angles))).real
