"""Scans with the faults of real scanners, against their twins that lack the fault.

    MMVDIST_TEST_DATA=DIR python benchmarks/faulty_scans.py [--time] [CASE ...]

DIR holds tools/physics_cases.py and the scans that it reads. Each row has the errors, their ratio,
the share of the foreground that the 90% intervals hold, and what was corrected. With --time it has
the whole command's seconds instead, also for the twin under --correct none.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import physics_cases
from mri_cases import error, foreground

TURNS = 5


def quality(faulty, twin, reference, field_map):
    result = mmv.mri.reconstruct(mmv.open_scan(faulty), std=True, field_map=field_map)
    plain = mmv.mri.reconstruct(mmv.open_scan(twin))
    errors = [error(one["image"].values, reference) for one in (result, plain)]
    held = (abs(result["image"] - reference) < 1.645 * result["image_std"]).values
    words = [f"{errors[0]:.4f} / {errors[1]:.4f} = {errors[0] / errors[1]:.3f}"]
    words.append(f"held {held[foreground(reference)].mean():.1%}")
    for name, one in (("", result), ("twin: ", plain)):
        words += [name + one.attrs[key] for key in ("corrections", "doubts") if key in one.attrs]
    return ", ".join(words)


def seconds(path, *flags):
    start, store = time.perf_counter(), path.with_suffix(".zarr")
    command = [sys.executable, "-m", "mmvdist", "reconstruct", path, store, "--overwrite", *flags]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def speed(faulty, twin, reference, field_map):
    flags = ["--field-map", field_map] if field_map else []
    turns = [
        [seconds(faulty, *flags), seconds(twin), seconds(twin, "--correct", "none")]
        for _ in range(TURNS)
    ]
    corrected, sound, untested = np.median(turns, 0)
    return (
        f"{corrected:.2f} s is {corrected / sound:.2f} times the twin's, "
        f"which is {sound / untested:.2f} times that with no tests"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(physics_cases.CASES))
    parser.add_argument("--subjects", default="head8,brain4,brain16,heart10,knee1")
    parser.add_argument("--seeds", default="2,3")
    parser.add_argument("--time", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for case in arguments.cases:
        subjects = arguments.subjects.split(",")
        for subject in subjects[:1] if case == "multiband" else subjects:  # it has its own volume
            for seed in map(int, arguments.seeds.split(",")):
                with tempfile.TemporaryDirectory() as folder:
                    paths = Path(folder, "faulty.h5"), Path(folder, "twin.h5")
                    field_map = None
                    for path, is_faulty in zip(paths, (True, False), strict=True):
                        scan, reference = physics_cases.build(case, is_faulty, subject, seed)
                        scan.write(path)
                        if scan.beside:
                            np.save(field_map := Path(folder, "field.npy"), *scan.beside.values())
                    row = (speed if arguments.time else quality)(*paths, reference, field_map)
                print(f"{case:10}{subject:9}{seed}  {row}", flush=True)


if __name__ == "__main__":
    main()
