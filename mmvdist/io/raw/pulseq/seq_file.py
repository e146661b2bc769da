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
from mmvdist.io.raw.pulseq.moments import Gradients, pulses_of, trajectory

if TYPE_CHECKING:
    import pypulseq

MAX_BYTES = 1 << 28
MAX_SHAPES = 1 << 26  # samples in all waveforms, which the file holds compressed
MAX_SECONDS = 4 * 3600
MAX_EXTENSIONS = 64  # of one block
READ = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS")  # the extensions that pypulseq knows

Rotations = dict[tuple[int, int], list[float]]  # quaternions, by their extension and their number


class Sequence(NamedTuple):
    """Times are in seconds, and the axes x, y, z are the sequence's own."""

    k: NDArray  # (sample, 3), in cycles per metre
    times: NDArray  # (sample,)
    lengths: NDArray  # how many samples each ADC event has
    excitations: NDArray  # their times
    frequencies: NDArray  # their offsets in Hz, which choose the slice
    heights: NDArray  # the places of those slices along their gradient, in metres
    refocusings: NDArray  # their times
    fov: NDArray  # (3,), in metres; 0 if it is not stated
    thickness: float  # of a slice, likewise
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
            text, rotations = _without_extensions(file, text)
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "clean.seq").write_text(text, "ascii", "replace")
                sequence.read(str(Path(folder, "clean.seq")), remove_duplicates=False)
            signed = re.search(r"^Hash ([0-9a-f]{32})$", text, re.MULTILINE)
            return _timed(file, sequence, most_samples, rotations, signed[1] if signed else "")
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
    file: File,
    sequence: "pypulseq.Sequence",
    most_samples: int,
    rotations: Rotations,
    signature: str,
) -> Sequence:
    events = np.array(list(sequence.block_events.values()))
    lengths = np.array([sequence.adc_library.data[n][0] for n in events[:, 5] if n], np.int64)
    if not 0 < lengths.sum() <= most_samples:
        raise InputError(
            f"{file} takes {lengths.sum():,} samples, and the scan has {most_samples:,}: give "
            "--sequence the file that was played"
        )
    edges = np.cumsum([0, *sequence.block_durations.values()])
    if not edges[-1] <= MAX_SECONDS:
        raise InputError(f"{file} is past the limit of {MAX_SECONDS // 3600} hours: check it")
    turns = _turns(sequence, events[:, 6], rotations)
    for block in sequence.block_events.values():
        block[6] = 0  # pypulseq would stop at an extension that it does not know
    gradients, (times, _) = Gradients(sequence.get_gradients(), edges, turns), sequence.adc_times()
    pulses = pulses_of(sequence, edges[:-1], events[:, 1])
    k, excitations, refocusings = trajectory(gradients, pulses, times)
    if not np.isfinite(k).all() or not len(excitations) or len(times) != lengths.sum():
        raise damaged(file, "its gradients and pulses give no trajectory")
    fov, (thickness,) = _lengths(sequence, "FOV", 3), _lengths(sequence, "SliceThickness", 1)
    return Sequence(
        k,
        times,
        lengths,
        excitations["time"],
        excitations["frequency"],
        gradients.heights(excitations),
        refocusings["time"],
        fov / 1000 if fov.max() > 5 else fov,  # some state it in mm
        thickness / 1000 if thickness > 0.5 else thickness,
        signature,
    )


def _lengths(sequence: "pypulseq.Sequence", name: str, count: int) -> NDArray:
    """A definition, with 0 for what is not stated."""
    values = np.resize(np.asarray(sequence.definitions.get(name, 0), float), count)
    return np.where(np.isfinite(values) & (values > 0), values, 0)


def _without_extensions(file: File, text: str) -> tuple[str, Rotations]:
    """The text without the extensions that pypulseq does not read, and the rotations among them."""
    rotations: Rotations = {}
    required = re.search(r"^RequiredExtensions (.*)$", text, re.MULTILINE)
    if unknown := set(required[1].split() if required else ()) - {*READ, "ROTATIONS", "RF_SHIMS"}:
        raise InputError(
            f"{file} needs the extension {min(unknown)!r:.40}, which mmvdist does not know: write "
            "the sequence without it, or give the samples' places with --trajectory"
        )
    for section in list(re.finditer(r"^extension (\w+) (\d+)\n((?:.+\n)*)", text, re.MULTILINE)):
        name, kind, body = section.groups()
        if name not in READ:
            text = text.replace(section[0], "")
        if name == "ROTATIONS":
            rows = (line.split() for line in body.splitlines() if not line.startswith("#"))
            rotations |= {(int(kind), int(row[0])): list(map(float, row[1:])) for row in rows}
    return text, rotations


def _turns(sequence: "pypulseq.Sequence", lists: NDArray, rotations: Rotations) -> NDArray:
    """The matrix that turns each block's gradients. `lists` has each block's first extension."""
    from scipy.spatial.transform import Rotation

    entries, kinds = sequence.extensions_library.data, {kind for kind, _ in rotations}
    quaternions = np.tile([1.0, 0, 0, 0], (len(lists), 1))
    for block, entry in enumerate(lists if rotations else ()):
        for _ in range(MAX_EXTENSIONS):
            if entry:
                kind, number, entry = map(int, entries[entry])
                if kind in kinds:
                    quaternions[block] = rotations[kind, number]
    return np.asarray(Rotation.from_quat(quaternions, scalar_first=True).as_matrix())
