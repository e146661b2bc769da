"""Samples that were taken while the readout gradient rose and fell, and so lie unevenly.

Each line is interpolated to as many even samples. The interpolant is the least one of an object
that is as wide as the widest step between two samples allows.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.containers.file import damaged
from mmvdist.io.raw.readouts import CALIBRATION, IMAGE, NOISE, Measurement, Trapezoid, read_path

UNEVEN = 0.05  # steps that differ by this share of the largest need interpolation
RIDGE = 1e-3  # it keeps the noise of crowded samples from growing
MOST_SAMPLES = 4096


@dataclass(frozen=True)
class Regridding:
    """Each array has an entry for the lines that run forwards, and one for the others."""

    matrices: NDArray  # (2, sample, even sample)
    lags: NDArray  # (2, sample): how far each lies from an even one, in cycles per mm
    noise_gain: float  # on the variance of the noise, in the middle of the image

    @classmethod
    def of(cls, places: NDArray, width_mm: float) -> "Regridding":
        """For samples at rising `places` (2, sample), in even steps from the centre of k-space.

        If the image is `width_mm` wide and not 0, its offset along the readout is allowed for.
        """
        even = np.arange(places.shape[1]) - places.shape[1] // 2
        widest = np.diff(places).max()
        width, kept = 1 / widest, min(1 / widest, 1)
        between = width * np.sinc(width * (places[:, :, None] - places[:, None]))
        to_even = kept * np.sinc(kept * (places[:, :, None] - even))
        matrices = np.linalg.solve(between + RIDGE * width * np.eye(len(even)), to_even)
        lags = (widest * (even - even.mean()) - places) / (width_mm or np.inf)
        gain = np.mean(matrices.sum(2) ** 2)
        return cls(matrices.astype(np.float32), lags, float(gain))

    def __call__(self, row: np.void, samples: NDArray) -> NDArray:
        # Siemens' receiver moves the image by a steady frequency, which is wrong on the ramps.
        way, offset = int(row["reversed"]), row["position"] @ row["directions"][2]
        if np.isfinite(offset) and offset and self.lags.any():
            samples = samples * np.exp(2j * np.pi * offset * self.lags[way]).astype(np.complex64)
        return samples @ self.matrices[way]


def follow_header(measurement: Measurement) -> None:
    """Regrid by the gradient that the header describes, or else by a saved trajectory."""
    encoding, image = measurement.encoding, measurement.having(IMAGE)
    if encoding.trapezoid:
        ahead = _under(encoding.trapezoid, int(image["samples"][0]))
        places = np.stack([ahead, -ahead[::-1]])
    elif encoding.epi and image["path_rank"].all():
        with measurement.file.open() as stream:
            firsts = image[[image["reversed"].argmin(), image["reversed"].argmax()]]
            paths = [np.sort(read_path(stream, row)[:, 0]) for row in firsts]
        if len(paths[0]) != len(paths[1]) or len(paths[0]) < 2:
            return
        places = np.array(paths, float)
    else:
        return
    with np.errstate(all="ignore"):
        steps = np.diff(places[0])
        places = places * places.shape[1] / (steps.sum() + (steps[0] + steps[-1]) / 2)
    regrid(measurement, places, encoding.fov[2] if encoding.siemens else 0)


def regrid(measurement: Measurement, places: NDArray, width_mm: float = 0) -> None:
    """Have the lines read as `Regridding` has it, if the `places` are uneven."""
    table, count = measurement.table, places.shape[1]
    are_in_order = np.isfinite(places).all() and (np.diff(places) > 0).all()
    if not (are_in_order and 1 < count <= MOST_SAMPLES):
        raise damaged(measurement.file, "its readout gradient does not fit its samples")
    if not is_uneven(places[0]):
        return
    is_reference = table["role"] == CALIBRATION
    on_ramps = (table["role"] != NOISE) & (~is_reference | table["reversed"][is_reference].any())
    if (table["samples"][on_ramps & (table["role"] & IMAGE != 0)] != count).any():
        raise damaged(measurement.file, "its lines on the ramps differ in their length")
    on_ramps &= table["samples"] == count
    table["on_ramps"], table["centre"][on_ramps, 2] = on_ramps, count // 2
    table["discard"][on_ramps] = 0
    measurement.regridding = Regridding.of(places, width_mm)


def is_uneven(places: NDArray) -> bool:
    steps = abs(np.diff(places))
    return bool(np.ptp(steps) > UNEVEN * steps.max())


def _under(gradient: Trapezoid, count: int) -> NDArray:
    """The area under the `gradient` up to the middle of each sample, less half of all its area."""
    up, flat, down, delay, duration, is_sine = gradient
    total = up + flat + down
    duration = duration or total - 2 * delay
    delay = delay or (total - duration) / 2
    times = np.linspace(0, total, 8193)
    strength = np.interp(times, [0, up, up + flat, total], [not up, 1, 1, not down])
    strength = np.sin(np.pi / 2 * strength) if is_sine else strength
    areas = np.concatenate([[0], np.cumsum(strength[1:] + strength[:-1])])
    middles = delay + duration * (np.arange(count) + 0.5) / count
    return np.interp(middles, times, areas - areas[-1] / 2)
