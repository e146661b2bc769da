"""Run a cluster job, and resume it after a failure.

The job goes from one zarr store to another. One slice is damaged, so the first run names it and
finishes the rest. After a repair, the second run computes that slice alone.

Two workers on this machine stand in for the cluster. For a real one, put `Client(address)` or
dask-jobqueue's `Client(SLURMCluster(...))` in their place, and the stores where all hosts see them.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client
from matplotlib.figure import Figure

import mmvdist as mmv

BAD = 1  # the slice that is damaged


def simulate(slices, size):
    scans = [mmv.mri.example_scan(size, 4, 3, seed=seed) for seed in range(slices)]
    return xr.concat([scan["kspace"] for scan in scans], "slice"), scans[0]["truth"]


def zero_filled(kspace):
    """The root sum of squares over the coils, with zeros for the lines that were not measured."""
    coils = np.fft.fftshift(np.fft.ifft2(kspace.values, norm="ortho"), axes=(-2, -1))
    return np.linalg.norm(coils, axis=kspace.get_axis_num("coil"))


def local_cluster(processes):
    options = {}
    if processes:
        # Otherwise JAX starts a thread for every core in every worker.
        options["env"] = {"PJRT_NPROC": "1"}
    return Client(
        n_workers=2,
        threads_per_worker=1,
        processes=processes,
        # A scheduler runs whatever it is sent, so nothing may listen beyond this machine.
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        **options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 small slices, workers as threads")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    slices, size = (3, 48) if arguments.quick else (8, 128)
    kspace, truth = simulate(slices, size)
    with (
        tempfile.TemporaryDirectory() as folder,
        local_cluster(processes=not arguments.quick) as client,
    ):
        source, output = f"{folder}/scan.zarr", f"{folder}/result.zarr"

        # 1. Put the scan in a store, one chunk for each coil of each slice. `mmvdist convert` does
        #    that for a scanner's file. This copy has a slice that went wrong.
        damaged = kspace.where(kspace["slice"] != BAD)
        damaged.chunk(slice=1, coil=1).to_zarr(source, consolidated=False)

        # 2. The job. Workers read their slices and write their images; this process sees neither.
        #    With resume=True the same call starts the run, or goes on with it after any failure.
        def job():
            scan = mmv.open_scan(source)
            return mmv.mri.reconstruct(scan, "ias", client=client, store=output, resume=True)

        # 3. One slice fails and is named. The others are finished, and can be read.
        try:
            job()
        except mmv.RunError as error:
            print(str(error).replace(output, "result.zarr"))
            before = error.result["image"].load()

        # 4. Repair the input and run the job again. It computes that slice alone.
        kspace.chunk(slice=1, coil=1).to_zarr(source, mode="w", consolidated=False)
        started = time.perf_counter()
        after = job()["image"].load()
        print(f"resumed in {time.perf_counter() - started:.1f} s")

    for name, images in {"zero-filled": zero_filled(kspace), "resumed": after.values}.items():
        errors = np.linalg.norm(images - truth.values, axis=(1, 2)) / np.linalg.norm(truth)
        print(f"relative error by slice, {name}:", errors.round(3))

    figure = Figure((7, 5), layout="constrained")
    runs = {"first run": before, "resumed": after}
    for row, (title, images) in zip(figure.subplots(2, 3), runs.items(), strict=True):
        for place, axes in enumerate(row):
            axes.imshow(images[place], cmap="gray", vmin=0, vmax=1)
            axes.set(title=f"{title}, slice {place}", xticks=[], yticks=[], facecolor="mistyrose")
            if images[place].isnull().all():
                axes.text(size / 2, size / 2, "failed:\nthe input holds NaN", ha="center")
    figure.savefig(arguments.out / "cluster_job.png")


if __name__ == "__main__":
    main()
