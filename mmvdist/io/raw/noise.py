"""The covariance of the coils' noise, from a noise scan."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.raw.readouts import IMAGE, NOISE, Measurement, kept, read_samples
from mmvdist.notices import warn


def noise_covariance(measurement: Measurement) -> NDArray | None:
    """E[n nᴴ] of one imaging sample, or None if no usable noise scan is there."""
    image, noise = measurement.having(IMAGE), measurement.having(NOISE)
    coils, dwell = int(image["coils"][0]), float(image["dwell"][0])
    if not len(noise):
        return None
    noise = noise[noise["coils"] == coils]
    total, count = np.zeros((coils, coils), complex), 0
    with measurement.file.open() as stream, np.errstate(all="ignore"):
        for row, first, stop in zip(noise, *kept(noise), strict=True):
            samples = read_samples(stream, row, slice(0, coils))[:, first:stop].astype(complex)
            # Noise power is proportional to the bandwidth, which is 1 / dwell time.
            ratio = row["dwell"] / dwell if row["dwell"] > 0 and dwell > 0 else 1.0
            total += ratio * samples @ samples.conj().T
            count += stop - first
    if count <= coils or not total.any() or not np.isfinite(total).all():
        warn(
            f"{measurement.file} has a noise scan that is too short, zero, not finite or of other "
            "coils: it is left out"
        )
        return None
    # The receiver's filter dims the edges of the band, so the scan's mean power is that much
    # lower than the power at the frequencies that the image keeps.
    gain = measurement.regridding.noise_gain if measurement.regridding else 1.0
    return gain * total / count / measurement.encoding.noise_bandwidth
