"""One problem under the default model: in one process on one core, and on two workers.

    python benchmarks/split_problems.py [volume_SIZE_COILS | series_FRAMES ...]

A volume is radial, with a third as many spokes as a plane has pixels. A series has 128 × 128
pixels, 4 coils and one sample in 8. Times are of the call, in processes that have run a small case
before. The memory is each process's peak.
"""

import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cluster_runs as runs
import numpy as np
import xarray as xr
from distributed import Client

import mmvdist as mmv
from mmvdist.backends.fourier import to_points
from mmvdist.engine import heap
from mmvdist.io.opening import as_scan
from mmvdist.mri.data.conversion import convert


def directions(count):
    """Spread evenly over the sphere, from one pole to the other."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([height, radius * np.cos(angle), radius * np.sin(angle)], -1)


def volume(size, coils):
    """Balls in an ellipsoid."""
    rng, places = np.random.default_rng(0), np.indices((size,) * 3, "f4").T / (size / 2) - 1
    image = 1.0 * (((places / [0.8, 0.85, 0.7]) ** 2).sum(-1) < 1)
    for centre in rng.uniform(-0.4, 0.4, (20, 3)):
        image += rng.uniform(-0.3, 0.3) * (((places - centre) ** 2).sum(-1) < rng.uniform(0, 0.06))
    spokes = size**2 // 3
    points = directions(2 * spokes)[:spokes, None] * (np.arange(2 * size)[:, None] / size - 1) / 2
    kspace = np.empty((coils, *points.shape[:2]), "c8")
    for own, wire in zip(kspace, 1.3 * directions(coils), strict=True):
        seen = image * np.exp(1j * places @ wire) / (0.3 + ((places - wire) ** 2).sum(-1)) ** 1.5
        own[:] = to_points(image.shape, points, seen.astype("c8"))
        own += 0.01 * rng.standard_normal((*own.shape, 2)) @ [1, 1j]
    arrays = {"kspace": (("coil", "shot", "sample"), kspace)}
    arrays["trajectory"] = ("shot", "sample", "axis"), points.astype("f4")
    return xr.Dataset(arrays, attrs={"recon_shape": [size] * 3})


def series(frames):
    return mmv.mri.example_scan(128, 4, 8, echoes=frames)[["kspace"]]


def reconstruct(folder, joint, address):
    """The seconds, the rounds, the image, and the peak memory of this process."""
    if address is None:
        os.sched_setaffinity(0, runs.CORES[:1])
    heap.keep_pages()
    warnings.simplefilter("ignore")
    client = address and Client(address, direct_to_workers=True)
    for name in ("small", "large"):
        scan, start = mmv.open_scan(folder / name), time.perf_counter()
        how = {"client": client, "store": folder / "out", "overwrite": True}
        result = mmv.mri.reconstruct(scan, joint=joint, **how)
    return time.perf_counter() - start, result.sizes["round"], result["image"].values, runs.peak()


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    os.environ.update(runs.SINGLE)
    titles = ["rounds", "one, s", "two, s", "faster", "gap", "one, MB", "worker", "driver"]
    print(f"{'':14}" + "".join(f"{title:>9}" for title in titles))
    for case in sys.argv[1:] or ["volume_48_16", "volume_96_32", "series_128"]:
        kind, *sizes = case.split("_")
        make, small = (volume, (48, 16)) if kind == "volume" else (series, (40,))
        with tempfile.TemporaryDirectory() as name:
            folder, joint = Path(name), "echo" if kind == "series" else None
            for store, own in (("small", small), ("large", map(int, sizes))):
                convert(as_scan(make(*own)), str(folder / store), source="simulation")
            alone, rounds, expected, memory = apart(reconstruct, folder, joint, None)
            with runs.cluster(folder, 2) as (client, (_, *workers)):
                split, _, image, driver = apart(
                    reconstruct, folder, joint, client.scheduler.address
                )
                worker = max(runs.peak(each.pid) for each in workers)
        gap = np.linalg.norm(image - expected) / np.linalg.norm(expected)
        print(
            f"{case:14}{rounds:9}{alone:9.1f}{split:9.1f}{alone / split:9.2f}{gap:9.1e}"
            f"{memory:9.0f}{worker:9.0f}{driver:9.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
