"""A simulated multi-coil scan of a real brain image, for the demo and for trying things out."""

import gzip

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.arrays import last_axes
from mmvdist.errors import InputError
from mmvdist.mri.grid import cropped, to_images, to_kspace
from mmvdist.parameters import check_count

FULL = 256  # the size of the image that Matplotlib ships
NOISE = 0.004  # of one real component, for an image whose brightest pixel is 1
MOVE, TURN = 4.0, 0.05  # the most that a head moves: in pixels of the full image, and in radians


def example_scan(
    size: int = FULL,
    coils: int = 8,
    acceleration: float = 6,
    *,
    seed: int = 0,
    echoes: int | None = None,
    shots: int | None = None,
) -> xr.Dataset:
    """Noisy k-space of the MRI slice in Matplotlib's sample data, seen by a ring of coils.

    Args:
        size: Of the square image, from 16 to 256.
        coils: How many coils see it.
        acceleration: One in this many samples is measured: the centre of k-space, and random
            points that thin out with the distance from it. The others are zero.
        seed: Of the noise and the pattern.
        echoes: Make a series of so many. Each tissue fades at its own rate and the phase grows
            from echo to echo, and each echo has a pattern of its own.
        shots: Measure evenly spaced lines and those of the centre, in so many interleaved shots
            between which the head moves. The scan then has the variable `shots`.

    Returns:
        `kspace` ([echo,] coil, ky, kx), and `truth` ([echo,] row, column), the image without noise.
    """
    check_count("size", size)
    check_count("coils", coils)
    check_count("echoes", echoes, optional=True)
    if not 16 <= size <= FULL or not acceleration >= 1:
        raise InputError(f"size must be from 16 to {FULL}, and acceleration at least 1")
    check_count("shots", shots, optional=True)
    if shots and echoes:
        raise InputError("an example has either echoes or shots: leave out one of the two")
    if shots:
        return _moving_scan(size, coils, round(acceleration), shots, np.random.default_rng(seed))
    rng, images = np.random.default_rng(seed), _echoes(_brain(size), echoes or 1)
    maps, kspace = _sensitivities(size, coils), np.empty((len(images), coils, size, size), "c8")
    for echo, image in enumerate(images):
        noise = NOISE * rng.normal(size=(*maps.shape, 2)) @ [1, 1j]
        pattern = _pattern(size, acceleration, rng)
        kspace[echo] = (to_kspace(maps * image, last_axes(2)) + noise) * pattern
    scan = xr.Dataset({"kspace": (("echo", "coil", "ky", "kx"), kspace)})
    scan["truth"] = ("echo", "row", "column"), abs(images).astype(np.float32)
    return scan if echoes else scan.isel(echo=0)


def _moving_scan(
    size: int, coils: int, factor: int, shots: int, rng: np.random.Generator
) -> xr.Dataset:
    """The head moves on the full grid, and the coils stay. Shot 0 has the centre line."""
    from scipy.ndimage import affine_transform

    head, maps, middle = _brain(FULL) * size / FULL, _sensitivities(FULL, coils), FULL // 2
    offsets = np.arange(size) - size // 2
    lines = np.flatnonzero((offsets % factor == 0) | (abs(offsets) <= max(size // 12, 6)))
    numbers = np.zeros(size, int)
    numbers[lines] = (np.arange(len(lines)) - np.searchsorted(lines, size // 2)) % shots

    def seen(image: NDArray) -> NDArray:
        return cropped(to_kspace(maps * image, last_axes(2)), (size, size))

    kspace, path = np.zeros((coils, size, size), "c8"), np.linspace(0, np.pi, shots)
    for shot, along in enumerate(path):
        shift, angle = MOVE * np.array([np.sin(along), along / np.pi]), TURN * np.sin(1.5 * along)
        back = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        own = lines[numbers[lines] == shot]
        kspace[:, own] = seen(affine_transform(head, back, middle - back @ (middle + shift)))[
            :, own
        ]
    kspace[:, lines] += NOISE * rng.normal(size=(coils, len(lines), size, 2)) @ [1, 1j]
    truth = np.linalg.norm(to_images(seen(head), last_axes(2)), axis=0).astype(np.float32)
    variables = {"kspace": (("coil", "ky", "kx"), kspace), "truth": (("row", "column"), truth)}
    return xr.Dataset(variables).assign(shots=("ky", numbers))


def _echoes(first: NDArray, count: int) -> NDArray:
    """Dark tissue fades fastest, and the field is off most at the front of the head."""
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, len(first))] * 2, indexing="ij")
    fading = 1.4 - 1.2 * first
    turning = 4 * np.exp(-4 * ((rows + 0.3) ** 2 + (columns + 0.5) ** 2)) + columns
    return first * np.exp(np.multiply.outer(np.arange(count) / count, 1j * turning - fading))


def _brain(size: int) -> NDArray:
    from matplotlib.cbook import get_sample_data

    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        image = np.frombuffer(file.read(), ">u2").reshape(FULL, FULL)
    kspace = cropped(to_kspace(image.astype(float), last_axes(2)), (size, size))
    image = abs(to_images(kspace, last_axes(2)))
    return image / image.max()


def _sensitivities(size: int, coils: int) -> NDArray:
    """The fields of long wires around the head, scaled to a root sum of squares of 1."""
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    wires = 1.5 * np.exp(2j * np.pi * np.arange(coils) / coils)
    fields = 1 / (columns + 1j * rows - wires[:, None, None])
    return fields / np.linalg.norm(fields, axis=0)


def _pattern(size: int, acceleration: float, rng: np.random.Generator) -> NDArray:
    offsets = abs(np.indices((size, size)) - size // 2)
    # The samples that win a race with exponential clocks are a draw without replacement.
    times = rng.exponential(size=(size, size)) * (1 + (8 * np.hypot(*offsets) / size) ** 2)
    times[offsets.max(0) <= max(size // 20, 6)] = 0
    return times <= np.quantile(times, 1 / acceleration)
