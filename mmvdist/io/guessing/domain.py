"""Noticing data that is not centred k-space: coil images, or k-space centred in its corner."""

import math
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.io.containers.lazy import mapped
from mmvdist.io.layout import middle_slice, sampled_sizes
from mmvdist.notices import warn

GLANCE = 1 << 21  # how many samples are read to judge a scan
PEAKED = 0.08  # k-space has half its energy this near its centre; noise has it within 0.25


def glance(kspace: xr.Variable) -> NDArray:
    """A few coils of the middle slice, (coil, *grid), scaled to at most 1 and finite."""
    coils = max(1, GLANCE // math.prod(sampled_sizes(kspace).values()))
    return _scaled(kspace[{**middle_slice(kspace), "coil": slice(coils)}].values)


def _scaled(values: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        values = np.where(np.isfinite(abs(values)), values, 0)
        return np.nan_to_num(values / (abs(values).max() or 1)).astype(np.complex64)


def power(values: NDArray) -> NDArray:
    """|values|², scaled to at most 1 and finite."""
    return abs(_scaled(values)) ** 2


def _profile(energy: NDArray, axis: int) -> NDArray:
    """`energy` summed over all axes but `axis`."""
    return energy.sum(tuple(other for other in range(energy.ndim) if other != axis), float)


def radius(energy: NDArray, axis: int, centre: int | None = None) -> float:
    """The distance from `centre` that holds half the energy, as a share of the periodic `axis`.

    Without a `centre`, it is the smaller of those from index 0 and n // 2, the usual origins.
    """
    size = energy.shape[axis]
    if centre is None:
        return min(radius(energy, axis, 0), radius(energy, axis, size // 2))
    distance = abs((np.arange(size) - centre + size // 2) % size - size // 2)
    within = np.bincount(distance, _profile(energy, axis)).cumsum()
    return float(np.searchsorted(within, within[-1] / 2) + 0.5) / size


def centred_kspace(scan: xr.Dataset, domain: str | None, what: str) -> xr.Dataset:
    """`scan` with its Cartesian `kspace` turned into centred k-space. Any change is warned of."""
    kspace = scan["kspace"].variable
    grid = sampled_sizes(kspace)
    sample = glance(kspace)
    looks_like_images = domain != "image" and _looks_like_images(sample)
    if domain == "image" or (domain is None and looks_like_images):
        if domain is None:
            warn(
                f"{what} holds coil images, not k-space, so it is read as with --domain image "
                "(--domain kspace prevents that)"
            )
        elif _looks_like_images(_to_kspace(sample, len(grid))):
            warn(f"{what} looks like k-space, yet --domain image takes it for images")
        return scan.assign(kspace=mapped(kspace, partial(_to_kspace, rank=len(grid)), grid))
    if looks_like_images:
        warn(f"{what} looks like coil images: if it is, add --domain image")
        return scan
    return _recentred(scan, sample, what)


def _to_kspace(images: NDArray, rank: int) -> NDArray:
    axes = tuple(range(-rank, 0))
    with np.errstate(all="ignore"):
        kspace = np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(kspace, axes)


def _above_noise(energy: NDArray) -> NDArray:
    """`energy` with its noise floor set to zero, unless that would leave less than 5% of it."""
    floor = np.median(energy[energy > 0]) if energy.any() else 0
    clear = np.where(energy > 10 * floor, energy, 0)
    return clear if clear.sum() > 0.05 * energy.sum() else energy


def _looks_like_images(sample: NDArray) -> bool:
    """Whether the spectrum of `sample` is peaked, and much more so than `sample` itself."""
    energy, axes = abs(sample) ** 2, tuple(range(1, sample.ndim))
    if np.ptp(energy.sum(0)) < 1e-3 or any(_skips_lines(energy, axis) for axis in axes):
        return False
    energy = _above_noise(energy)
    own = {axis: radius(energy, axis) for axis in axes[-2:]}
    if min(own.values()) < 0.02:
        return False
    spectrum = _above_noise(abs(np.fft.fftn(sample, axes=axes)) ** 2)
    return all(radius(spectrum, axis) < min(PEAKED, own[axis] / 1.5) for axis in own)


def _skips_lines(energy: NDArray, axis: int) -> bool:
    """Whether `energy` has several gaps along `axis`, as undersampled k-space has."""
    return bool((np.diff(np.flatnonzero(_profile(energy, axis))) > 1).sum() > 3)


def _recentred(scan: xr.Dataset, sample: NDArray, what: str) -> xr.Dataset:
    """`scan` with the centre of k-space moved from index 0 to n // 2, where `sample` has it so."""
    grid = sampled_sizes(scan["kspace"].variable)
    names = dict(enumerate(grid, 1))
    energy = abs(sample) ** 2
    signal = _above_noise(energy)
    radii = {axis: radius(signal, axis) for axis in names}
    if not energy.any() or min(radii.values()) > PEAKED:
        return scan
    if len(energy) == scan.sizes["coil"] >= 8 and radius(energy, 0, len(energy) // 2) < PEAKED:
        warn(f"{what} peaks at its middle coil: if that axis is kz, say so with --dims")
    corner = [axis for axis in names if radii[axis] < 0.15 and _peaks_at_zero(energy, signal, axis)]
    split = _split_axes(np.fft.fftshift(sample, corner) if corner else sample)
    if peakless := [name for a, name in names.items() if radii[a] > 0.2 and sample.shape[a] > 3]:
        warn(
            f"{what} has no peak along {' and '.join(peakless)}, as k-space would: if that axis "
            "holds spokes add --trajectory, and if it holds coils or slices name it with --dims"
        )
    elif split and not corner:
        along = " and ".join(names[axis] for axis in split)
        warn(
            f"the object in {what} straddles the edge of the image along {along}, as when a DFT "
            "is taken without ifftshift: the image will need an fftshift"
        )
    if not corner:
        return scan
    along = " and ".join(names[axis] for axis in corner)
    message = f"{what} has the centre of k-space at index 0 of {along}, so it is shifted"
    warn(f"{message} to the middle, as is the object" if split else f"{message} to the middle")
    scan = scan.copy()
    # The axes are counted from the end, because the scan has batch axes that `sample` lacks.
    shift = partial(_shift, [a - sample.ndim for a in corner], [a - sample.ndim for a in split])
    for key in {"kspace", "calibration"} & set(scan):
        scan[key] = mapped(scan[key].variable, shift, grid)
    for key in {"mask", "shots"} & set(scan):
        dims = [names[axis] for axis in corner if names[axis] in scan[key].dims]
        scan[key] = scan[key].variable.roll({dim: scan.sizes[dim] // 2 for dim in dims})
    return scan


def _peaks_at_zero(energy: NDArray, signal: NDArray, axis: int) -> bool:
    """Whether k-space has its centre at index 0 of `axis`. `signal` is `energy` less its noise."""
    size, peak = energy.shape[axis], int(_profile(signal, axis).argmax())
    if size < 4 or min(peak, size - peak) > max(1, size // 32):
        return False
    # A spike at the edge can outweigh the true centre, though not once the largest values are cut.
    capped = np.minimum(energy, np.quantile(energy[energy > 0], 0.99))
    if np.count_nonzero(capped) < 2 * size:
        return False
    return bool(_profile(capped, axis) @ np.cos(2 * np.pi * np.arange(size) / size) > 0)


def _split_axes(kspace: NDArray) -> list[int]:
    """The axes along which the image of `kspace` has its object at the edge, not the middle."""
    axes = tuple(range(1, kspace.ndim))
    # A coarse image, 32 pixels a side, from the windowed centre of k-space.
    low = kspace[:, *(slice(max(n // 2 - 8, 0), n // 2 + 9) for n in kspace.shape[1:])]
    for axis in axes:
        low = low * _along(np.hanning(low.shape[axis] + 2)[1:-1], axis - low.ndim)
    image = np.linalg.norm(np.fft.ifftn(low, [32] * len(axes), axes), axis=0)
    near = np.arange(-2, 3)  # the middle of the image is at index 0 here, and its edge at 16
    middle, corners = (image[np.ix_(*[near + at] * len(axes))].mean() for at in (0, 16))
    # Bright corners are a sure sign. A bright edge alone may be an object too large for the image.
    least = 0.7 if corners > 1.5 * middle else 3
    return [a for a in axes if image.take(16, a - 1).sum() > least * image.take(0, a - 1).sum()]


def _shift(corner: list[int], split: list[int], kspace: NDArray) -> NDArray:
    """Move the origin of k-space to n // 2 along `corner`, and the image's along `split`."""
    kspace = np.fft.fftshift(kspace, corner)
    for axis in split:
        size = kspace.shape[axis]
        ramp = np.exp(2j * np.pi * (np.arange(size) - size // 2) * (size // 2) / size)
        with np.errstate(all="ignore"):
            kspace *= _along(ramp, axis).astype(kspace.dtype)
    return kspace


def _along(values: NDArray, axis: int) -> NDArray:
    """1-D `values`, shaped to broadcast along `axis`, which is counted from the end."""
    return np.expand_dims(values, tuple(range(1, -axis)))
