"""Pulseq sequences (.seq), through pypulseq: where and when each sample was taken."""

import re
import tempfile
import traceback
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, damaged, decoded, parsing

if TYPE_CHECKING:
    import pypulseq

MAX_BYTES = 1 << 28
MAX_SHAPES = 1 << 26  # samples in all waveforms, which the file holds compressed
MAX_SECONDS = 4 * 3600
MAX_RAMPS = 1 << 27  # steps of the gradients' raster, in which pypulseq follows every ramp


class Sequence(NamedTuple):
    """Times are in seconds, and the axes x, y, z are the sequence's own."""

    k: NDArray  # (sample, 3), in cycles per metre
    times: NDArray  # (sample,)
    lengths: NDArray  # how many samples each ADC event has
    excitations: NDArray  # their times
    frequencies: NDArray  # their offsets in Hz, which choose the slice
    refocusings: NDArray  # their times
    fov: NDArray  # (3,), in metres; 0 if it is not stated
    signature: str  # a hash of the file, which the scanner records; "" if it has none


def read(file: File, most_samples: int) -> Sequence:
    """The sequence in `file`, unless it has more than `most_samples`, those of its scan."""
    import pypulseq

    if file.size > MAX_BYTES:
        raise InputError(f"{file} is past the limit of {MAX_BYTES >> 20} MB: check --sequence")
    text = _cleaned(file)
    sequence = pypulseq.Sequence()
    with parsing(file), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "clean.seq").write_text(text, "ascii", "replace")
                sequence.read(str(Path(folder, "clean.seq")), remove_duplicates=False)
            signed = re.search(r"^Hash ([0-9a-f]{32})$", text, re.MULTILINE)
            return _timed(file, sequence, most_samples, signed[1] if signed else "")
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # closes the file that pypulseq left open
            if isinstance(error, AttributeError | AssertionError | NameError | Warning):
                raise damaged(file, "pypulseq cannot follow it") from error
            raise


def _cleaned(file: File) -> str:
    """The text with single spaces, which is all that pypulseq takes."""
    lines = [" ".join(line.split()) for line in decoded(file.start(MAX_BYTES)).split("\n")]
    if "[VERSION]" not in lines:
        raise InputError(f"{file} is no Pulseq sequence: give --sequence the scan's .seq file")
    if missing := [name for name in ("[BLOCKS]", "[ADC]", "[SHAPES]") if name not in lines]:
        raise damaged(file, f"it has no section {missing[0]}")
    text = "\n".join(lines) + "\n\n"
    if sum(map(float, re.findall(r"^num_samples (\d+)", text, re.MULTILINE))) > MAX_SHAPES:
        raise InputError(f"{file} is past the limit of {MAX_SHAPES:,} samples in its waveforms")
    return text


def _timed(
    file: File, sequence: "pypulseq.Sequence", most_samples: int, signature: str
) -> Sequence:
    events = np.array(list(sequence.block_events.values()))
    lengths = np.array([sequence.adc_library.data[n][0] for n in events[:, 5] if n], np.int64)
    if not 0 < lengths.sum() <= most_samples:
        raise InputError(
            f"{file} takes {lengths.sum():,} samples, and the scan has {most_samples:,}: give "
            "--sequence the file that was played"
        )
    _check_durations(file, sequence, events)
    k, _, _, refocusings, times = sequence.calculate_kspace()
    excitations, offsets, *_ = sequence.rf_times()
    if not np.isfinite(k).all() or not len(excitations) or len(times) != lengths.sum():
        raise damaged(file, "its gradients and pulses give no trajectory")
    fov = np.resize(np.asarray(sequence.definitions.get("FOV", 0), float), 3)
    fov = np.where(np.isfinite(fov) & (fov > 0), fov, 0)
    fov = fov / 1000 if fov.max() > 5 else fov  # some state it in mm
    pulses = np.asarray(excitations), offsets[0], np.asarray(refocusings)
    return Sequence(k[:3].T, times, lengths, *pulses, fov, signature)


def _check_durations(file: File, sequence: "pypulseq.Sequence", events: NDArray) -> None:
    durations = np.array(list(sequence.block_durations.values()))
    library = sequence.grad_library
    ramps = {n: sum(library.data[n][1:4:2]) for n in library.data if library.type[n] == "t"}
    steps = sum(ramps.get(n, 0) for n in events[:, 2:5].flat) / sequence.grad_raster_time
    if not (durations.sum() <= MAX_SECONDS and abs(steps) <= MAX_RAMPS):
        raise InputError(f"{file} is past the limit of {MAX_SECONDS // 3600} hours: check it")
