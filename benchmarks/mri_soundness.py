"""The default reconstruction against zero-filling, on scans and masks that it was not made on.

    MMVDIST_TEST_DATA=DIR python benchmarks/mri_soundness.py [SCAN ...]

DIR holds tools/mri_cases.py and the scans that it reads. Errors are as it defines them.
"""

import os
import sys
from pathlib import Path

import numpy as np

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import mri_cases as cases


def random_lines(size, factor, centre, rng):
    offsets = np.arange(size) - size // 2
    mask = (offsets >= -centre // 2) & (offsets < centre // 2)
    chances = ~mask / (1 + (6 * offsets / size) ** 2)
    mask[rng.choice(size, size // factor - centre, replace=False, p=chances / chances.sum())] = True
    return mask


def folded(full, axis):
    """With the field of view cut to 70% along `axis`, so that the object wraps around."""
    images = np.moveaxis(cases.to_images(full), axis, 0)
    size = len(images) * 7 // 20 * 2
    small = np.zeros((size, *images.shape[1:]), complex)
    np.add.at(small, (np.arange(len(images)) - (len(images) - size) // 2) % size, images)
    return cases.to_kspace(np.moveaxis(small, 0, axis))


def trials(full):
    """(name, the full scan, the mask)."""
    rng, size = np.random.default_rng(0), full.shape[-1]
    offsets, centre = np.arange(size) - size // 2, 24 if size > 128 else 16
    lines = cases.sampling_mask("lines4", full.shape[1:])
    yield "another seed, lines", full, cases.sampling_mask("lines4", full.shape[1:], 1)
    yield "another seed, points", full, cases.sampling_mask("points8", full.shape[1:], 1)
    for factor in (2, 6, 8):
        width = min(centre, size // factor // 3 * 2)
        yield f"random lines, {factor}-fold", full, random_lines(size, factor, width, rng)
    for step in (2, 4, 8):
        yield f"one line in {step}", full, (offsets % step == 0) | (abs(offsets + 0.5) < centre / 2)
    yield "partial Fourier, 5/8", full, offsets >= -size // 8
    corner = cases.to_images(full)[:, :6, :6]
    noise = rng.standard_normal((2, *full.shape)) * np.sqrt(99 * np.mean(abs(corner) ** 2) / 2)
    yield "ten times the noise", full + noise[0] + 1j * noise[1], lines
    for pattern in cases.PATTERNS:
        wrapped = folded(full, -1)
        yield f"fold-over, {pattern}", wrapped, cases.sampling_mask(pattern, wrapped.shape[1:])
    yield "one coil", full[:1], lines
    yield "no calibration region", full, lines & (abs(offsets) != 3)
    yield "fully sampled", full, True


def main(scans):
    print(f"{'':32}{'mmvdist':>9}{'zero-filled':>13}{'rounds':>8}{'sets':>6}")
    for scan in scans:
        for name, full, mask in trials(cases.SCANS[scan]()):
            result = mmv.mri.reconstruct((full * mask).astype(np.complex64))
            reference = cases.rss(cases.to_images(full))
            ours = cases.error(result["image"].values, reference)
            plain = cases.error(cases.rss(cases.to_images(full * mask)), reference)
            rounds, sets = result.sizes["round"], result.attrs["map_sets"]
            print(f"{scan:8}{name:24}{ours:9.4f}{plain:13.4f}{rounds:8}{sets:6}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or cases.SCANS)
