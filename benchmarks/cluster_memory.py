"""Peak memory of every process, on a large scan and on one problem that no single worker holds.

python benchmarks/cluster_memory.py [--folder DIR] [slices | volume ...]

`slices` runs `mmvdist reconstruct --workers 2` for one round on 2.2 GB and on a tenth of that, and
needs 5 GB of disk. `volume` splits a 3-D problem between two workers that each have too little.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import cluster_runs as runs
import psutil

import mmvdist as mmv

SLICES, COILS = 130, 32
LIMIT = 1.4e9


def command(source, output):
    """The peak MB of the driver and of each worker, and the seconds of the clock and of the CPU."""
    words = ["reconstruct", source, output, "--method=ias", "--max-rounds=1", "--workers=2"]
    started, cpu, peaks = time.perf_counter(), sum(os.times()[2:4]), {}
    with psutil.Popen([sys.executable, "-m", "mmvdist", *words], stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.Error, OSError, StopIteration):
                peaks |= {each.pid: runs.peak(each.pid) for each in (run, *run.children())}
            time.sleep(0.1)
    assert run.returncode == 0
    seconds = time.perf_counter() - started
    shutil.rmtree(output)
    driver = peaks.pop(run.pid)
    return [driver, *sorted(peaks.values())[-2:], seconds, sum(os.times()[2:4]) - cpu]


def many_slices(folder):
    print(f"{'':18}{'driver MB':>12}{'worker MB':>12}{'worker MB':>12}{'s':>12}{'CPU s':>12}")
    rows = []
    runs.slices(folder / "2.zarr", 2, COILS)
    start = command(folder / "2.zarr", folder / "out.zarr")  # also fills the compilation cache
    for count in (SLICES // 10, SLICES):
        scan = runs.slices(folder / f"{count}.zarr", count, COILS)
        rows.append(command(folder / f"{count}.zarr", folder / "out.zarr"))
        label = f"{count} slices, {scan['kspace'].nbytes / 1e9:.2f} GB"
        print(f"{label:18}", *(f"{value:11.3f}" for value in rows[-1]), flush=True)
    print(f"{'ratio':18}", *(f"{b / a:11.2f}" for a, b in zip(*rows, strict=True)))
    print(f"two slices, which is nearly all start-up: {start[-2]:.1f} s, {start[-1]:.1f} CPU s")


def one_volume(folder):
    scan = runs.volume(folder / "large.zarr", COILS, 80)
    options = {"store": folder / "large-out.zarr", "overwrite": True, "checkpoint_seconds": 0}
    with runs.cluster(folder, 2, LIMIT) as (client, processes):
        split = runs.reconstruct(scan, "ias", 2, client=client, **options)["image"].values
        scheduler, *workers = (round(runs.peak(process.pid)) for process in processes)
        print(f"peak MB: driver {runs.peak():.0f}, scheduler {scheduler}, workers {workers}")
        client.retire_workers(list(client.nthreads())[:1])
        try:
            runs.reconstruct(scan, "ias", 2, client=client)
        except mmv.InputError as error:
            print(f"on one worker: {error}")
    whole = runs.reconstruct(scan, "ias", 2, **options)["image"].values
    difference = abs(split - whole).max() / whole.max()
    print(f"in one process: {runs.peak():.0f} MB, and the image differs by {difference:.1e}")


def main():
    parts = {"volume": one_volume, "slices": many_slices}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(parts))
    parser.add_argument("--folder", type=Path, help="keeps the scans between calls")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            parts[name](arguments.folder or Path(scratch))


if __name__ == "__main__":
    main()
