"""Raw files as a table of readouts, and reading the samples of those.

ISMRMRD and Siemens files differ in their headers only: their readers fill this table.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.containers.file import File, read_at

COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
IMAGE, CALIBRATION, NOISE, NAVIGATOR = 1, 2, 4, 8  # the bits of a readout's `role`
UNUSED = 0  # the `role` of a readout that is left out
GLANCED_COILS = 16

READOUT = np.dtype(
    [
        ("offset", "i8"),  # of the first coil's complex64 samples
        ("stride", "i4"),  # bytes from one coil to the next
        ("samples", "i4"),
        ("coils", "i4"),
        ("discard", "i4", 2),  # samples to drop at the start and at the end, as saved
        ("reversed", "?"),
        ("role", "u1"),
        ("flags", "u8"),  # ISMRMRD's, from which its readers derive `role` and `reversed`
        ("encoding", "u4"),  # which of an ISMRMRD header's encodings it belongs to
        ("dwell", "f4"),  # in µs; 0 if unknown
        ("index", "i4", 2),  # partition and line
        ("centre", "i4", 3),  # the partition, line and sample at k = 0; 0 if unset
        ("own_centre", "i4", 2),  # a second statement of that partition and line; 0 if unset
        ("start", "i4", 3),  # where its sample 0 lies on the grid; the plan sets this
        ("time", "f8"),  # in ms on Siemens' scanners, else in some unit; 0 if unknown
        ("segment", "u2"),
        ("excitation", "i4"),  # the number of its pulse, if a sequence tells that
        ("echo", "f4"),  # likewise its time after that pulse, in the echo spacings of EPI
        ("on_ramps", "?"),  # whether the measurement's `regridding` applies to it
        ("navigators", "i4"),  # which of the measurement's groups corrects it, counted from 1
        ("counters", "u2", len(COUNTERS)),
        ("average", "u2"),
        ("position", "f4", 3),  # of the slice, in mm
        ("directions", "f4", (3, 3)),  # of the slice, the phase and the readout; 0 if unknown
        ("path_offset", "i8"),  # of its float32 trajectory
        ("path_rank", "u2"),
        ("path_by_axis", "?"),  # whether that is (axis, sample), and not (sample, axis)
    ]
)

Triple = tuple[float, float, float]  # z, y, x; 0 where the header is silent


class Trapezoid(NamedTuple):
    """A readout gradient whose ramps may be sampled. Times are in µs, and 0 if unknown."""

    up: float
    flat: float
    down: float
    delay: float  # of the samples, from the gradient's start
    duration: float  # of all samples
    is_sine: bool = False  # whether each ramp is a quarter of a sine wave


class Interpolation(Protocol):
    """From a readout's samples as they were taken to even ones."""

    @property
    def noise_gain(self) -> float: ...

    def __call__(self, row: np.void, samples: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class Encoding:
    """What a header says about the grid and the image."""

    matrix: Triple = (0, 0, 0)
    fov: Triple = (0, 0, 0)
    recon_matrix: Triple = (0, 0, 0)
    recon_fov: Triple = (0, 0, 0)
    cartesian: bool = True
    calibration: str | None = None  # "embedded", "separate", or "interleaved" over the frames
    noise_bandwidth: float = 1.0  # relative to 1 / dwell time
    least_coverage: float = 0.0  # readouts that span less of `matrix` contradict the header
    centre: tuple[int, int] = (0, 0)  # the partition and the line at k = 0; 0 if unset
    epi: bool = False
    echo_spacing: float = 0.0  # between the lines of EPI, in µs; 0 if unknown
    dwell: float = 0.0  # in µs, if a sequence knows better than the readouts' headers
    echo_times: tuple[float, ...] = ()  # in ms, by the counter `contrast`
    field_strength: float = 0.0  # in tesla; 0 if unknown
    trapezoid: Trapezoid | None = None
    multiband: bool = False  # whether it says that several slices were excited at once
    slices: int = 0  # how many there are; 0 if unset
    siemens: bool = False
    pulseq: bool = False
    signature: str = ""  # of the Pulseq file that was played, if that is recorded


@dataclass
class Measurement:
    """One scan in a raw file: a `READOUT` for each readout, and what the header says."""

    file: File
    format: str
    table: NDArray
    encoding: Encoding
    notices: list[str] = field(default_factory=list)  # warnings, each to follow the file's name
    paths: NDArray | None = None  # (sample, axis) from a sequence; `path_offset` then counts in it
    regridding: Interpolation | None = None
    navigators: list[NDArray] = field(default_factory=list)  # groups of readouts, not in `table`

    def read(self, stream: IO[bytes], row: np.void, coils: slice) -> NDArray:
        """As `read_samples`, and at even steps."""
        samples = read_samples(stream, row, coils)
        return self.regridding(row, samples) if self.regridding and row["on_ramps"] else samples

    def having(self, role: int) -> NDArray:
        return self.table[self.table["role"] & role != 0]


def roles(noise: NDArray, both: NDArray, calibration: NDArray) -> NDArray:
    """Each readout's `role`, from its flags. `both` marks calibration lines of the image itself."""
    return np.select([noise, both, calibration], [NOISE, IMAGE | CALIBRATION, CALIBRATION], IMAGE)


def has_signal(table: NDArray) -> NDArray:
    """Which readouts are imaging or calibration lines, and so neither noise nor left out."""
    return table["role"] & (IMAGE | CALIBRATION) != 0


def columns(records: NDArray, *names: str) -> NDArray:
    """The fields `names` of `records`, as the columns of one array."""
    return np.column_stack([records[name] for name in names])


def kept(table: NDArray) -> tuple[NDArray, NDArray]:
    """The start and the stop of the samples that each readout keeps, in the order of rising k."""
    lead, tail = np.where(table["reversed"], table["discard"].T[::-1], table["discard"].T)
    return lead, table["samples"] - tail


def read_samples(stream: IO[bytes], row: np.void, coils: slice) -> NDArray:
    """One readout as (coil, sample), in the direction of rising k."""
    count, samples, stride = coils.stop - coils.start, int(row["samples"]), int(row["stride"])
    start = int(row["offset"]) + coils.start * stride
    content = read_at(stream, start, (count - 1) * stride + 8 * samples)
    values: NDArray = np.ndarray((count, samples), "<c8", content, strides=(stride, 8))
    return values[:, ::-1] if row["reversed"] else values


def read_path(stream: IO[bytes], row: np.void) -> NDArray:
    """The trajectory that is saved with one readout, as (sample, axis)."""
    size = int(row["samples"]), int(row["path_rank"])
    path = np.frombuffer(read_at(stream, int(row["path_offset"]), 4 * math.prod(size)), "<f4")
    return path.reshape(size, order="F" if row["path_by_axis"] else "C")


def one_image(table: NDArray) -> NDArray:
    """The readouts of the middle slice, in its first echo and frame."""
    slices = np.unique(table["counters"][:, 0])
    table = table[table["counters"][:, 0] == slices[len(slices) // 2]]
    return table[(table["counters"] == min(table["counters"].tolist())).all(1)]


def glance(measurement: Measurement, table: NDArray) -> Iterator[NDArray]:
    """A few coils of each readout, in double precision. Discarded and non-finite samples are 0."""
    with measurement.file.open() as stream, np.errstate(all="ignore"):
        for row, first, stop in zip(table, *kept(table), strict=True):
            samples = measurement.read(stream, row, slice(0, min(int(row["coils"]), GLANCED_COILS)))
            places = np.arange(samples.shape[1])
            usable = np.isfinite(samples) & (first <= places) & (places < stop)
            yield np.where(usable, samples, 0).astype(complex)
