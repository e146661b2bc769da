"""Time and peak memory of a Cartesian volume's reconstruction, on two workers of 2 GB each.

    python benchmarks/large_volume.py [PLANES ...]

A plane is 256 × 256 with 8 coils and a quarter of its lines, so 256 planes are 1.07 GB. They need
5 GB of disk. The workers load and compile on a small volume first.
"""

import sys
import tempfile
import time
from pathlib import Path

import cluster_runs as runs
import numpy as np
from scipy import fft

import mmvdist as mmv

LIMIT = 2e9


def volume(path, planes):
    """The simulated brain, a little brighter from plane to plane along the readout."""
    example = mmv.mri.example_scan(256, 8, 4)["kspace"].values
    profile = fft.fftshift(fft.fft(fft.ifftshift(np.linspace(1, 1.5, planes)), norm="ortho"))
    kspace = np.lib.format.open_memmap(path, "w+", np.complex64, (*example.shape, planes))
    for coil, plane in enumerate(example):
        kspace[coil] = plane[..., None] * profile.astype(np.complex64)
    kspace.flush()
    scan = mmv.open_scan(path, dims="coil,kz,ky,kx", domain="kspace")
    return scan.assign_attrs(readout="kx")


def main():
    counts = [int(word) for word in sys.argv[1:]] or [64, 256]
    print(f"{'planes':>8}{'GB':>7}{'seconds':>9}{'a plane':>9}   workers' peak MB")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with runs.cluster(folder, 2, LIMIT) as (client, (_, *workers)):
            for turn, planes in enumerate([4, *counts]):
                scan, start = volume(folder / "scan.npy", planes), time.perf_counter()
                mmv.mri.reconstruct(scan, client=client, store=folder / f"{turn}.zarr")
                seconds, size = time.perf_counter() - start, scan["kspace"].nbytes / 1e9
                peaks = [round(runs.peak(worker.pid)) for worker in workers]
                if turn:
                    print(f"{planes:8}{size:7.2f}{seconds:9.1f}{seconds / planes:9.3f}  ", peaks)


if __name__ == "__main__":
    main()
