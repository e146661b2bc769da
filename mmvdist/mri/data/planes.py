"""A volume's k-space as planes along its readout, for which a process reads the volume once."""

import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import RunError
from mmvdist.mri.grid import to_images

IN_MEMORY = 1 << 28  # bytes; planes that take more lie in a temporary file
VOLUMES = 2  # kept at a time, since one thread may begin a volume while another ends the last


class Planes:
    """The measured lines of each coil, after an inverse FFT along the readout.

    Attributes:
        correlation: That of two planes which lie side by side, as the mean of all measured lines.
    """

    def __init__(self, coils: Iterable[NDArray], axis: int, in_memory: int):
        self.file: Any = tempfile.SpooledTemporaryFile(max(in_memory, 1))  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.coils: list[tuple[int, Any]] = []  # where each starts, and which lines it has
        self.lock = threading.Lock()
        products: Any = 0j  # for each line, of each plane with itself and with the next
        for volume in coils:
            lines = volume.any(axis)
            own = np.zeros((2, *lines.shape), complex)
            with np.errstate(invalid="ignore", over="ignore"):
                planes = to_images(np.moveaxis(volume, axis, 0)[:, lines], [0])
                for lag, later in enumerate((planes, np.roll(planes, 1, 0))):
                    own[lag, lines] = np.einsum("pl,pl->l", planes.conj(), later, dtype=complex)
                products = products + own
            self.coils.append((self.file.tell(), lines))
            try:
                self.file.write(planes.astype(np.complex64, copy=False).tobytes())
            except OSError as error:
                raise RunError(
                    f"a volume's planes cannot be kept in {tempfile.gettempdir()} "
                    f"({error.strerror}): set TMPDIR to a folder with room for one volume"
                ) from error
        power, overlap = products[:, np.isfinite(products).all(0) & (products[0] != 0)]
        self.correlation = float(abs(np.sum(overlap / power)) / max(len(power), 1))

    def read(self, place: int, coils: slice) -> NDArray:
        """One plane, (coil, ...)."""
        chosen = self.coils[coils]
        plane = np.zeros((len(chosen), *self.coils[0][1].shape), np.complex64)
        for values, (start, lines) in zip(plane, chosen, strict=True):
            size = np.count_nonzero(lines) * plane.itemsize
            with self.lock:
                self.file.seek(start + place * size)
                values[lines] = np.frombuffer(self.file.read(size), np.complex64)
        return plane


_kept: OrderedDict[Hashable, dict[Hashable, Planes]] = OrderedDict()
_lock = threading.Lock()


def kept(volume: Hashable, array: Hashable, make: Callable[[], Planes]) -> Planes:
    """The planes of one `array` of a `volume`, which are made if this process lacks them."""
    with _lock:
        arrays = _kept.setdefault(volume, {})
        while len(_kept) > VOLUMES:
            _kept.popitem(last=False)
        if array not in arrays:
            arrays[array] = make()
        return arrays[array]
