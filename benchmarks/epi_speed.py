"""The time for 200 repetitions of an EPI slice, over that for 200 Cartesian slices.

    python benchmarks/epi_speed.py

All are 96 x 96 with 8 coils, in ISMRMRD files. At a factor of 1 neither has reference lines, and at
higher ones both have 24. Each time is the whole command's, as the median of three turns.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ismrmrd
import numpy as np

import mmvdist as mmv

SIZE, COILS, IMAGES, TURNS = 96, 8, 200, 3
SPACE = f"<matrixSize><x>{SIZE}</x><y>{SIZE}</y><z>1</z></matrixSize>"
NAVIGATOR, REFERENCE, REVERSED = 24, 20, 22


def write(path, factor, is_epi, has_navigators=False):
    full = mmv.mri.example_scan(SIZE, COILS, acceleration=1)["kspace"].values
    random, readouts = np.random.default_rng(0), []
    delay = np.exp(1j * (0.3 + 4 * np.fft.fftfreq(SIZE)))
    late, level = np.fft.fft(np.fft.ifft(full) * delay), 0.01 * np.sqrt(np.mean(abs(full) ** 2))

    def add(line, is_reversed, flags, **counters):
        samples = late[:, line, ::-1] if is_reversed else full[:, line]
        samples = samples + level * random.normal(size=(COILS, SIZE, 2)) @ [1, 1j]
        readout = ismrmrd.Acquisition.from_array(samples.astype(np.complex64))
        readout.center_sample, readout.idx.kspace_encode_step_1 = SIZE // 2, line
        for name, value in counters.items():
            setattr(readout.idx, name, value)
        for flag in [*flags, *[REVERSED] * is_reversed]:
            readout.set_flag(flag)
        readouts.append(readout)

    for image in range(IMAGES):
        counter = {"repetition" if is_epi else "slice": image}
        if factor > 1 and not (is_epi and image):
            for line in range(SIZE // 2 - 12, SIZE // 2 + 12):
                add(line, False, [REFERENCE], **counter)
        for is_reversed in (True, False, True) if has_navigators else ():
            add(SIZE // 2, is_reversed, [NAVIGATOR], **counter)
        for echo, line in enumerate(range(0, SIZE, factor)):
            add(line, is_epi and echo % 2 == 1, [], **counter)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = readouts
    with ismrmrd.Dataset(str(path)) as file:
        spaces = f"<encodedSpace>{SPACE}</encodedSpace><reconSpace>{SPACE}</reconSpace>"
        file.write_xml_header(f"<ismrmrdHeader><encoding>{spaces}</encoding></ismrmrdHeader>")
    return path


def seconds(path):
    start, store = time.perf_counter(), path.with_suffix(".zarr")
    command = [sys.executable, "-m", "mmvdist", "reconstruct", path, store, "--overwrite"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    for factor in (1, 2, 3):
        with tempfile.TemporaryDirectory() as folder:
            paths = [
                write(Path(folder, "cartesian.h5"), factor, is_epi=False),
                write(Path(folder, "epi.h5"), factor, is_epi=True),
                write(Path(folder, "navigated.h5"), factor, is_epi=True, has_navigators=True),
            ]
            plain, epi, navigated = np.median([list(map(seconds, paths)) for _ in range(TURNS)], 0)
        print(
            f"factor {factor}: EPI takes {epi / plain:.2f} times the Cartesian {plain:.1f} s, and "
            f"{navigated / plain:.2f} times with navigators",
            flush=True,
        )


if __name__ == "__main__":
    main()
