"""A result against its full scan, by fastMRI's definitions (Zbontar et al., 2018, section 5).

Both scores are of a whole file. The reference is the root sum of squares of the coils' images,
cropped as the result is. SSIM is the mean over the slices, in windows of 7 × 7, with the largest
value of the whole reference as the range of the data.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.arrays import last_axes, squared
from mmvdist.errors import InputError
from mmvdist.io.formats.zarr import open_checked
from mmvdist.io.layout import describe_place
from mmvdist.mri import coverage
from mmvdist.mri.data.slices import Slices
from mmvdist.mri.grid import cropped, to_images
from mmvdist.mri.studies.undersampling import check_full

WINDOW = 7


class WorstSlice(NamedTuple):
    place: str
    ssim: float
    image: NDArray
    reference: NDArray


class Scores(NamedTuple):
    nrmse: float  # the root of fastMRI's NMSE
    ssim: float
    worst: WorstSlice


def score(scan: xr.Dataset, store: str) -> Scores:
    """Those of the result in `store`, which came from a part of this full `scan`."""
    from skimage.metrics import structural_similarity

    slices = Slices(scan, planes=False)
    dims = [*slices.batch, *slices.volume_dims]
    images = open_checked(store)["image"].transpose(*dims).values
    if min(images.shape[-2:]) < WINDOW:
        raise InputError(f"SSIM needs images of {WINDOW} × {WINDOW} pixels or more")
    references = np.empty(images.shape)
    for at in np.ndindex(*slices.batch.values()):
        references[at] = _reference(slices, dict(zip(slices.batch, at, strict=True)))
    top = references.max()
    images, references = images / top, references / top
    places = list(np.ndindex(images.shape[:-2]))
    ssims = [
        structural_similarity(references[at], images[at], win_size=WINDOW, data_range=1.0)
        for at in places
    ]
    at = places[int(np.argmin(ssims))]
    place = describe_place(dict(zip(dims, at, strict=False)))
    worst = WorstSlice(place, min(ssims), images[at].astype("f4"), references[at].astype("f4"))
    nrmse = np.linalg.norm(images - references) / np.linalg.norm(references)
    return Scores(float(nrmse), float(np.mean(ssims)), worst)


def _reference(slices: Slices, index: dict[str, int]) -> NDArray:
    kspace = slices.select(index).kspace()
    if kspace.any():
        check_full(coverage.measured(kspace))
    power = np.zeros(slices.final)
    for coil in kspace:
        power += squared(
            cropped(to_images(coil, last_axes(coil.ndim)), slices.final).astype(complex)
        )
    return np.sqrt(power)
