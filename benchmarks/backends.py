"""Scans under `ImagePrior` on both backends, and the samplers on JAX's default device.

    python benchmarks/backends.py [slice] [series] [radial] [gibbs] [nuts] [chain]

Each run is timed twice in one process, so only the first compiles. The gap is the relative 2-norm
distance between the backends' results. Without a GPU, JAX runs on the CPU.
"""

import os
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops


def twice(function):
    """The result, and the seconds of the first and the second call."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, "{:7.1f}{:7.1f}".format(*seconds)


def radial_scan():
    full = mmv.mri.example_scan(acceleration=1)["kspace"].values
    path = np.exp(1j * np.pi * 0.618034 * np.arange(64))[:, None] * (np.arange(512) - 256) / 512
    points = np.stack([path.imag, path.real], -1)
    spokes = ops.NUFFT(points, full.shape[1:]) @ ops.Fourier(np.ones(full.shape[1:])).H
    arrays = {"kspace": (("coil", "shot", "sample"), np.array([spokes @ c for c in full], "c8"))}
    arrays["trajectory"] = ("shot", "sample", "axis"), points
    return xr.Dataset(arrays, attrs={"recon_shape": list(full.shape[1:])})


def scans(names):
    cases = {
        "slice": (mmv.mri.example_scan(), None),
        "series": (mmv.mri.example_scan(echoes=8), "echo"),
        "radial": (radial_scan(), None),
    }
    print(f"{'':16}{'Numba, s':>14}{'JAX, s':>14}  gaps")
    for name in [name for name in names if name in cases]:
        scan, joint = cases[name]
        for std in (False, True):
            runs = []
            for backend in ("numba", "jax"):
                os.environ["MMVDIST_BACKEND"] = backend
                runs.append(twice(partial(mmv.mri.reconstruct, scan, joint=joint, std=std)))
            (one, its_times), (other, others_times) = runs
            gaps = "".join(
                f"  {key} {np.linalg.norm(one[key] - other[key]) / np.linalg.norm(one[key]):.1e}"
                for key in ("image", "image_std")[: 1 + std]
            )
            print(f"{name + ', std' * std:16}{its_times}{others_times}{gaps}", flush=True)
    os.environ.pop("MMVDIST_BACKEND", None)


def steps(shape, **noise):
    rng = np.random.default_rng(0)
    truth = np.kron(rng.random((4,) * len(shape)), np.ones([size // 4 for size in shape]))
    y = truth + 0.05 * rng.normal(size=(4, *shape))
    return mmv.Problem(y, None, ops.Difference(shape), 0.05**2, **noise), truth


def samplers(names):
    (small, signal), (large, picture), scan = steps((40,)), steps((64, 64)), mmv.mri.example_scan()
    record, long_signal = steps((3000,), noise_model="student")
    short = {"chains": 2, "draws": 100}
    cases = {
        "Gibbs, 40 unknowns": (partial(mmv.sample, small, chains=2), signal),
        "NUTS, 40 unknowns": (
            partial(mmv.sample, small, sampler="nuts", warmup=100, **short),
            signal,
        ),
        "Gibbs, 64 × 64": (partial(mmv.sample, large, warmup=100, **short), picture),
        "Gibbs, record of 3,000": (partial(mmv.sample, record, warmup=100, **short), long_signal),
        "Chain of a slice": (
            partial(mmv.mri.sample, scan, chains=1, draws=20, warmup=5),
            scan["truth"],
        ),
    }
    print(f"{'':24}{'seconds':>14}   error  R-hat")
    for name, (run, truth) in cases.items():
        if not any(name.lower().startswith(wanted) for wanted in names):
            continue
        tree, times = twice(run)
        mean = tree["image"] if "image" in tree else tree["summary/x_mean"].mean("vector")
        error = np.linalg.norm(mean.values - truth) / np.linalg.norm(truth)
        print(f"{name:24}{times}  {error:.4f}  {tree.attrs['worst_rhat']:.3f}", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=mmv.ConvergenceWarning)  # the chains are short
    print(jax.devices()[0].device_kind, "beside", len(os.sched_getaffinity(0)), "cores")
    parts = sys.argv[1:] or ["slice", "series", "radial", "gibbs", "nuts", "chain"]
    scans(parts)
    samplers(parts)
