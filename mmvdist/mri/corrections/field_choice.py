"""Whether a field map suits its scan better than its negative does, and better than none.

An image fits the samples about equally well under any field, so each candidate's rough image is
judged itself. Off the grid a wrong field blurs it, which gives its details an imaginary part (Noll,
Pauly, Meyer, Nishimura and Macovski, 1992). In EPI it only moves the pixels, and that shows only
against reference lines that are not EPI.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist import backends
from mmvdist.arrays import as_parts, from_parts, ratio, squared
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.corrections.fit import COILS
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.centre import Centre
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.grid import around, to_kspace

ACCURACY = Accuracy(1e-3, 8)
BLURS = (1.0, 2.0)  # in pixels: they part an image's fine details from its coarser ones
CLEAR = 1.2  # the given map's flaw over another's


def field_doubts(frame: Acquisition, calibration: Calibration) -> Iterator[str]:
    is_reference_true = frame.reference is not None and frame.reference_backwards is None
    if (stated := frame.field) is None or not (frame.trajectory is not None or is_reference_true):
        return
    maps = calibration.maps_for(frame)
    maps = None if maps is None else maps[:, :COILS]
    frame = replace(frame, kspace=calibration.mixed(frame.kspace)[:COILS] / calibration.unit)

    def flaw(field: NDArray | None) -> float:
        coils = _coil_images(replace(frame, field=field), maps)
        if frame.trajectory is not None:
            return _imaginary_share(coils)
        return _mismatch(coils, calibration.centre)

    given, negative, none = map(flaw, (stated, -stated, None))
    if given > CLEAR * negative and negative < CLEAR * none:
        yield "the field map would fit better with the other sign: a sample turns as exp(−2πi f t)"
    elif given > CLEAR * min(negative, none):
        yield (
            "the scan fits better without its field map: check that the map is in Hz, lies like "
            "the image and has no wraps, and check its sign and --dwell-us"
        )


def _coil_images(frame: Acquisition, maps: NDArray | None) -> NDArray:
    """After a few steps towards the least squares."""
    model, backend = encoding([frame], maps), backends.default()
    back = model.adjoint(model.samplings[0].from_kspace(frame.kspace)[None])
    right = backend.asarray(as_parts(back.reshape(*back.shape[:2], -1), 1))
    x, _ = conjugate_gradients(System(model.gram(backend)), right, None, ACCURACY)
    return model.spread(from_parts(np.asarray(x), 1).reshape(back.shape[1:]))


def _imaginary_share(coils: NDArray) -> float:
    """That of the fine details against the coarser ones. At a sharp edge they have one phase."""
    soft, softer = (gaussian_filter(coils, blur, axes=range(1, coils.ndim)) for blur in BLURS)
    products = np.sum((coils - soft) * (soft - softer).conj(), 0)
    return float(ratio(squared(products.imag).sum(), squared(products).sum()))


def _mismatch(coils: NDArray, reference: Centre) -> float:
    """One less the correlation of both magnitudes, at the resolution of the `reference`."""
    kspace, shape = to_kspace(coils, range(1, coils.ndim)), coils.shape[1:]
    own = reference._replace(values=around(kspace, reference.offset, reference.values.shape[1:]))
    sizes = [squared(one.images(shape)[:COILS]).sum(0).ravel() ** 0.25 for one in (own, reference)]
    return 1 - float(np.corrcoef(sizes)[0, 1])
