"""BSBL-BO on 80 compressed EEG epochs, beside cr-sparse.

cr-sparse 0.4 needs an older JAX, so it runs in an environment of its own:

    uv venv peer && uv pip install -p peer cr-sparse jax==0.4.30 "numpy<2" setuptools
    python benchmarks/eeg_epochs.py --peer peer/bin/python

Both sides use double precision and all cores, and are timed once compiled. The peer is timed as one
process and as one process a core, and the faster counts. MMVDIST_TEST_DATA names the data's folder.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io

BLOCK = 24
# Our tolerance, and the peer's most rounds: it has its least error at 10. "early" stops ours as
# soon as its NMSE is under 0.086, and "level" as soon as it is under the peer's.
SETTINGS = {"defaults": (None, None), "early": (2.5e-2, 10), "level": (0.2, 10)}


def load():
    folder = Path(os.environ["MMVDIST_TEST_DATA"], "data")
    epochs = scipy.io.loadmat(folder / "eeg_epochs.mat")["EEGdata_ch1"][0].T.astype(float)
    return epochs, scipy.io.loadmat(folder / "eeg_sensing_matrix.mat")["Phi"].astype(float)


def measure(recover, epochs, sensing):
    """The seconds that `recover` takes for all epochs, and each one's NMSE."""
    y = epochs @ sensing.T
    recover(y[:2])
    start = time.perf_counter()
    x = recover(y)
    seconds = time.perf_counter() - start
    return seconds, (((x - epochs) ** 2).sum(1) / (epochs**2).sum(1)).tolist()


def ours(tolerance):
    import xarray as xr

    import mmvdist as mmv

    epochs, sensing = load()

    def recover(y):
        y = xr.DataArray(y[:, None], dims=("epoch", "vector", "sample"))
        problem = mmv.Problem(y, sensing, mmv.operators.DCT(np.ones(epochs.shape[1])), 1e-8)
        return mmv.solve(problem, mmv.BSBL(BLOCK), tolerance=tolerance)["x"].values[:, 0]

    return measure(recover, epochs, sensing)


def peer(rounds, part, parts, count):
    """In the peer's environment: its fastest variant, which does not prune, on some epochs."""
    if parts > 1:
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[part]})
    import jax

    jax.config.update("jax_enable_x64", True)
    from cr.sparse.block import bsbl

    epochs, sensing = load()
    dictionary = jax.numpy.asarray(scipy.fft.dct(sensing, norm="ortho"))
    options = bsbl.bsbl_bo_options(learn_lambda=0, max_iters=rounds)

    def recover(y):
        found = [bsbl.bsbl_bo_np_jit(dictionary, one / one.std(), BLOCK, options).x for one in y]
        return scipy.fft.idct(np.array(found) * y.std(1, keepdims=True), norm="ortho")

    return measure(recover, epochs[:count][part::parts], sensing)


@cache
def run_peer(python, rounds, parts, count):
    """Epochs a second, and the mean NMSE."""
    calls = [
        [python, __file__, "--as-peer", json.dumps([rounds, p, parts, count])] for p in range(parts)
    ]
    alone = {"OPENBLAS_NUM_THREADS": "1"} if parts > 1 else {}
    running = [subprocess.Popen(c, stdout=subprocess.PIPE, env=os.environ | alone) for c in calls]
    seconds, errors = zip(*(json.loads(one.communicate()[0]) for one in running), strict=True)
    return count / max(seconds), np.concatenate(errors).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--peer", default=sys.executable, help="a Python that has cr-sparse")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--as-peer", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_peer:
        return print(json.dumps(peer(*json.loads(arguments.as_peer))))
    for name in arguments.settings:
        tolerance, rounds = SETTINGS[name]
        seconds, errors = ours(tolerance)
        rate, count = len(errors) / seconds, len(errors) if rounds else 4
        print(f"{name}: mmvdist {rate:.1f} epochs/s, NMSE {np.mean(errors):.4f}", flush=True)
        for parts in sorted({1, len(os.sched_getaffinity(0))}):
            theirs, error = run_peer(arguments.peer, rounds, parts, count)
            print(
                f"  cr-sparse in {parts} process(es), {count} epochs: {theirs:.2f} epochs/s, NMSE "
                f"{error:.4f} (ours there {np.mean(errors[:count]):.4f}); ratio {rate / theirs:.1f}"
            )
    return None


if __name__ == "__main__":
    main()
