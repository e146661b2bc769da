"""Designed masks beside their rivals on real scans, under two reconstructions.

MMVDIST_TEST_DATA names the folder with the scans and their score. With `--transfer`, the masks
designed on a one-coil and an eight-coil scan are tried on both, at 64 lines.
"""

# ruff: noqa: E402
import argparse
import os
import sys
import time
from pathlib import Path

DATA = Path(os.environ["MMVDIST_TEST_DATA"])
sys.path.insert(0, str(DATA / "tools"))

import jax
import jax.numpy as jnp
import mri_cases
import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops

SIZE = 256
FOURIER = ops.Fourier(np.ones((SIZE, SIZE)))
TRANSFORMS = [ops.Wavelet((SIZE, SIZE)), ops.Difference((SIZE, SIZE))]
# Seeger and Nickisch's τ for wavelets, differences and the imaginary part, per noise deviation.
TAUS = (0.07, 0.04, 0.1)


def default(kspace):
    return mmv.mri.reconstruct(kspace)["image"].values


def laplace_map(kspace):
    """One coil's MAP estimate, with the imaginary part taken against the smooth phase."""
    (y,), window = kspace, np.pad(np.hanning(33)[:-1], SIZE // 2 - 16)
    phase = np.exp(1j * np.angle(mri_cases.to_images(y * window * window[:, None])))
    mask, deviation = y.any(0), np.sqrt(np.mean(abs(y[:8, y.any(0)]) ** 2) / 2)
    return abs(np.asarray(_primal_dual(y / deviation, mask, phase))) * deviation


@jax.jit
def _primal_dual(y, mask, phase, steps=150, length=10.0):
    def analyse(x):
        return [*(transform.forward(x) for transform in TRANSFORMS), (x * phase.conj()).imag]

    def step(_, state):
        x, ahead, duals = state
        duals = [p + s / (10 * length) for p, s in zip(duals, analyse(ahead), strict=True)]
        duals = [p / jnp.maximum(abs(p) / tau, 1) for p, tau in zip(duals, TAUS, strict=True)]
        back = sum(t.adjoint(p) for t, p in zip(TRANSFORMS, duals, strict=False))
        k = FOURIER.forward(x - length * (back + 1j * phase * duals[2]))
        new = FOURIER.adjoint((k + length * y) / (1 + length * mask))
        return new, 2 * new - x, duals

    x = FOURIER.adjoint(y)
    return jax.lax.fori_loop(0, steps, step, (x, x, [0 * s for s in analyse(x)]))[0]


def rivals(lines, draws):
    return {
        "low-pass": [mmv.mri.low_pass(SIZE, lines)],
        "equispaced": [mmv.mri.equispaced(SIZE, lines)],
        "variable density": [mmv.mri.variable_density(SIZE, lines, seed=s) for s in range(draws)],
    }


def report(title, kspace, reconstruct, patterns):
    reference, cells = mri_cases.rss(mri_cases.to_images(kspace)), []
    for name, masks in patterns.items():
        errors = [mri_cases.error(reconstruct(kspace * mask), reference) for mask in masks]
        cells.append(f"{name} {np.mean(errors):.4f}")
    print(f"{title}: {', '.join(cells)}", flush=True)


def designed(name, kspace, lines):
    start = time.process_time()
    order = mmv.mri.design(kspace, lines)["lines"].values
    print(f"{name}: {lines} lines in {time.process_time() - start:.0f} CPU s", order[32:].tolist())
    return order


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transfer", action="store_true")
    scans = {"head1": mmv.open_scan(DATA / "data" / "head_1ch.mat")["kspace"].values}
    if parser.parse_args().transfer:
        scans["head8"] = mri_cases.SCANS["head8"]()
        masks = {
            f"from {name}": [np.isin(np.arange(SIZE), designed(name, kspace, 64))]
            for name, kspace in scans.items()
        }
        for name, kspace in scans.items():
            report(name, kspace, default, masks | rivals(64, 2))
        return
    order = designed("head1", scans["head1"], 96)
    for reconstruct in (default, laplace_map):
        for lines in (64, 96):
            patterns = {"designed": [np.isin(np.arange(SIZE), order[:lines])]} | rivals(lines, 10)
            report(f"{reconstruct.__name__}, {lines} lines", scans["head1"], reconstruct, patterns)


if __name__ == "__main__":
    main()
