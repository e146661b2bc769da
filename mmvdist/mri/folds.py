"""The folds in which cross-validation leaves out a scan's samples.

They follow the pattern of the scan's own gaps: whole lines where it has lines, whole shots off the
grid, and otherwise single samples. Frames leave out the same ones if they have the same gaps.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import distance_transform_edt

from mmvdist.linalg import Group, one_thread
from mmvdist.methods.presenter import FOLDS, Split
from mmvdist.mri import coverage
from mmvdist.mri.calibration.coils import calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.encoding import encoding, patterns
from mmvdist.mri.grid import last_axes, to_kspace
from mmvdist.mri.output.complex_image import in_other_coils
from mmvdist.operators.base import Operator, squared
from mmvdist.operators.nufft import NUFFT

# The strongest lines always stay: few scans lack them, and no method could predict them. Of single
# samples, the square of this number stays.
CORE = 3
SEGMENT = 32  # with too few shots to fill the folds, runs of this many samples stand in for them
# A miss counts once for each gap that lies nearest to its sample, within these limits.
LEAST_COUNT, MOST_COUNT = 0.05, 16


def split(group: Group, fold: int) -> Split:
    """The group's forward operator with and without `fold`. Both keep its form and compilation."""
    sampling, whole = encoding(group).sampling, group.forward
    # Frames with gaps of their own leave out different folds.
    offsets = np.asarray(group.index) if group.own_forward else np.zeros(group.count, int)
    frames = zip(patterns(group), np.asarray(group.y), (fold + offsets) % FOLDS, strict=True)
    if isinstance(sampling, NUFFT):
        counts = np.stack([_off_grid(pattern, own_fold) for pattern, _, own_fold in frames])
    else:
        counts = np.stack([_on_grid(pattern, y, own_fold) for pattern, y, own_fold in frames])
    kept = counts == 0
    if group.presenter.drift is not None:
        whole = _with_maps_from(group, patterns(group) & kept)
    fewer = _fewer_samples(sampling, kept if group.own_forward else kept[0])
    rest = eqx.tree_at(lambda forward: forward.inner.sampling, whole, fewer)
    return Split(np.broadcast_to(counts[:, None], group.y.shape), rest, whole)


def _off_grid(pattern: coverage.Mask, fold: int) -> NDArray:
    """1 on the shots of the fold, or on its segments if shots are few, and 0 elsewhere."""
    run = pattern.shape[-1] if pattern[..., 0].size >= 2 * FOLDS else SEGMENT
    return (np.arange(pattern.size) // run % FOLDS == fold).reshape(pattern.shape).astype("f4")


def _on_grid(pattern: coverage.Mask, y: NDArray, fold: int) -> NDArray:
    """How much each sample of the fold counts, and 0 elsewhere. Neighbouring lines take turns."""
    shape, pattern, power = pattern.shape, fft.fftshift(pattern), fft.fftshift(squared(y).sum(0))
    if (axis := coverage.line_axis(pattern)) is not None:
        pattern, power = pattern.max(axis, keepdims=True), power.sum(axis, keepdims=True)
    held = pattern & (pattern.cumsum().reshape(pattern.shape) % FOLDS == fold)
    core = CORE ** np.count_nonzero(np.array(pattern.shape) > 1)
    held.flat[np.argsort(power, None)[-core:]] = False
    nearest = distance_transform_edt(~pattern, return_distances=False, return_indices=True)
    gaps = np.zeros(pattern.shape, np.float32)
    np.add.at(gaps, tuple(nearest), ~pattern & ~coverage.padding(pattern))
    return fft.ifftshift(np.broadcast_to(held * gaps.clip(LEAST_COUNT, MOST_COUNT), shape))


def _fewer_samples(sampling: Any, kept: NDArray) -> Operator:
    """`sampling` with only the `kept` samples. Its arrays may be stacked, one for each frame."""
    if not isinstance(sampling, NUFFT):
        return eqx.tree_at(lambda whole: whole.mask, sampling, sampling.mask & kept)
    points, weights = np.asarray(sampling.points), np.asarray(sampling.weights) * kept
    if weights.shape == sampling.out_shape:
        return NUFFT(points, sampling.in_shape, weights)
    each = [NUFFT(p, sampling.in_shape, w) for p, w in zip(points, weights, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


@one_thread()
def _with_maps_from(group: Group, kept: NDArray) -> Operator:
    """The forward operator with maps that are found again, from the `kept` samples alone.

    Maps from a centre with gaps were fitted to the very samples that are now to be predicted, and
    would hide their own error.
    """
    imager, old, axes = group.presenter, encoding(group).maps, last_axes(len(group.shape))
    kspace, kept = to_kspace(np.asarray(imager.zero_filled), axes), fft.fftshift(kept, axes)
    frames = [Acquisition(k * own, own, group.shape) for k, own in zip(kspace, kept, strict=True)]
    calibration = calibrate(for_calibration(frames), sets=encoding(group).in_shape[0])
    if (maps := calibration.maps_for(*frames)) is None:
        return group.forward
    into_own_coils = np.linalg.pinv(imager.unmixing) @ calibration.unmixing
    maps = in_other_coils(maps, into_own_coils)
    maps = np.broadcast_to(maps.astype(old.dtype), old.shape)
    return eqx.tree_at(lambda forward: forward.inner.maps, group.forward, maps)
