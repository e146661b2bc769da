"""How many of 300 sound scans are marked unreliable, or corrected, under masks of every kind.

    MMVDIST_TEST_DATA=DIR python benchmarks/sound_scans.py [SEED]

DIR holds tools/wider_cases.py and the scans that it reads. Each of 15 full scans gets 20 random
masks, along either axis. The checks' limits were chosen with the seed 0, and 1 is the default.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import wider_cases
from mri_cases import DATA, error, rss, to_images, to_kspace

KINDS = ["full", *["random", "regular", "equispaced", "density"] * 4, "partial", "points", "low"]


def full_scans(rng):
    """Each one's name, and its k-space as (coil, ky, kx)."""
    for name, read in wider_cases.SCANS.items():
        yield name, read()
    for name, read in wider_cases.SERIES.items():
        frames = wider_cases.through_coils(np.moveaxis(read(), -1, 0))
        number = rng.integers(len(frames))
        yield f"{name}, frame {number}", to_kspace(frames[number])
    for name, sequence in [
        ("phantom_20ch_ismrmrd.h5", None),
        ("phantom_2ch_twix.dat", None),
        ("pulseq_labelled.dat", DATA / "pulseq_labelled.seq"),
        ("head_1ch.mat", None),
    ]:
        kspace = mmv.open_scan(DATA / name, sequence=sequence)["kspace"]
        at = tuple(rng.integers(size) for size in kspace.shape[:-3])
        yield name, kspace[at].values
    yield "example", mmv.mri.example_scan(128, 6, acceleration=1)["kspace"].values


def mask_of(kind, shape, rng):
    """A description, and a mask whose lines are columns."""
    size, seed = shape[1], int(rng.integers(1000))
    factor, centre = int(rng.choice([2, 3, 4, 5, 6, 8])), int(rng.choice([12, 16, 24]))
    offsets, count = np.arange(size) - size // 2, max(size // factor, centre + 8)
    in_centre = abs(offsets + 0.5) < centre / 2
    masks = {
        "full": lambda: True,
        "random": lambda: wider_cases.random_lines(size, size // count, centre, seed),
        "regular": lambda: (offsets % factor == seed % factor) | in_centre,
        "equispaced": lambda: mmv.mri.equispaced(size, count, start=centre),
        "density": lambda: mmv.mri.variable_density(size, count, start=centre, seed=seed),
        "partial": lambda: (
            ((offsets % 2 == 0) | in_centre) & (offsets > -size // (4 + factor // 2))
        ),
        "points": lambda: wider_cases.sampling_mask("points8", shape),
        "low": lambda: mmv.mri.low_pass(size, count),
    }
    return f"{kind}, {factor}-fold, centre {centre}", masks[kind]()


def scans(seed):
    """The name of each, its k-space, and the image of the full scan."""
    rng = np.random.default_rng(seed)
    for name, upright in full_scans(rng):
        for kind in KINDS:
            is_turned = rng.random() < 0.5
            full = upright.swapaxes(1, 2) if is_turned else upright
            words, mask = mask_of(kind, full.shape[1:], rng)
            title = f"{name}, {words}" + ", turned" * is_turned
            yield title, (full * mask).astype("c8"), rss(to_images(full))


def main(seed="1"):
    warnings.simplefilter("ignore", UserWarning)
    count = marked = corrected = 0
    for name, kspace, reference in scans(int(seed)):
        result = mmv.mri.reconstruct(kspace)
        doubts, corrections = map(result.attrs.get, ("doubts", "corrections"))
        count, marked, corrected = count + 1, marked + bool(doubts), corrected + bool(corrections)
        if doubts or corrections:
            size = error(result["image"].values, reference)
            print(f"{name}: error {size:.3f}, {corrections or ''} {doubts or ''}", flush=True)
    print(f"of {count}, {marked} are marked unreliable and {corrected} are corrected")


if __name__ == "__main__":
    main(*sys.argv[1:])
