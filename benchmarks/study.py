"""A study on two workers: its throughput, a kill midway, and the driver's memory.

    python benchmarks/study.py [throughput] [kill] [memory]

The files take turns at three formats, and two are cut short. For the throughput each has four
slices of 256 × 256 with 8 coils, and the rival is one file of the same slices. Times are of whole
commands.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import xarray as xr

import mmvdist as mmv

DAMAGED = (7, 23)
# A child inherits its parent's `ru_maxrss`, and not Linux's VmHWM.
COMMAND = """
import re, sys
from mmvdist.cli.main import main
if __name__ == "__main__":
    main()
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_files(folder, count, slices, size, coils, first=0):
    """Returns the slices of those that are sound."""
    folder.mkdir(exist_ok=True)
    scans = [mmv.mri.example_scan(size, coils, 4, seed=seed)["kspace"] for seed in range(slices)]
    sound = []
    for number in range(first, first + count):
        kspace = np.stack(scans) * np.float32(1 + number / 100)
        path = folder / f"{number:03}{('.npy', '.h5', '.mat')[number % 3]}"
        if path.suffix == ".npy":
            np.save(path, kspace)
        elif path.suffix == ".mat":
            scipy.io.savemat(path, {"k": kspace})
        else:
            with h5py.File(path, "w") as file:
                file["kspace"] = kspace
        if number in DAMAGED:
            os.truncate(path, 5000)
        else:
            sound.append(kspace)
    return sound


def start(folder, *words):
    command = [sys.executable, "-c", COMMAND, *words, "--dims=slice,coil,ky,kx", "--workers=2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes)


def run(folder, *words):
    """The seconds, the driver's peak in MB, and the last line of progress."""
    started = time.perf_counter()
    printed, said = start(folder, *words).communicate()
    last = [line for line in said.splitlines() if "slices done" in line][-1]
    return time.perf_counter() - started, int(printed) * 1024 / 1e6, last


def throughput(folder):
    np.save(folder / "all.npy", np.concatenate(write_files(folder / "scans", 40, 4, 256, 8)))
    for turn in range(3):
        one, *_ = run(folder, "reconstruct", "all.npy", f"one{turn}", "--keep=image")
        many, *_ = run(folder, "study", "scans", f"many{turn}", "--keep=image")
        print(f"one file {one:.1f} s, 40 files {many:.1f} s: {one / many:.0%}", flush=True)


def kill(folder):
    write_files(folder / "scans", 40, 4, 128, 8)
    driver = start(folder, "study", "scans", "out")
    while not (folder / "out/020.mat.zarr/_unfinished/1/report.json").exists():
        time.sleep(0.01)
    os.killpg(driver.pid, signal.SIGKILL)
    driver.communicate()
    stores = list(folder.glob("out/*.zarr"))
    whole = [store for store in stores if (store / "zarr.json").exists()]
    done = 4 * len(whole)
    done += sum(len(list(s.glob("_unfinished/*/report.json"))) for s in stores if s not in whole)
    write_files(folder / "scans", 1, 4, 128, 8, first=40)
    print(
        f"killed with {done} of 156 slices done; then",
        run(folder, "study", "scans", "out", "--resume")[2],
    )
    run(folder, "study", "scans", "calm")
    pairs = [
        [xr.open_zarr(folder / name / s.name, consolidated=False) for name in ("out", "calm")]
        for s in folder.glob("calm/*.zarr")
    ]
    same = sum(a.drop_vars("seconds").equals(b.drop_vars("seconds")) for a, b in pairs)
    print(f"{same} of {len(pairs)} stores equal those of an undisturbed study")


def memory(folder):
    for count in (40, 400):
        write_files(folder / str(count), count, 2, 96, 8)
        seconds, peak, _ = run(folder, "study", str(count), f"out{count}", "--keep=image")
        print(f"{count} files: {seconds:.0f} s, and the driver peaks at {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    for part in (throughput, kill, memory):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
