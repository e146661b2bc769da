"""What the prior hides: the contrast that faint spots and a large dim region keep, beside BART.

    MMVDIST_TEST_DATA=DIR python benchmarks/faint_spots.py [CASE ...]

Spots brighten a real scan's coil images before it is undersampled. A spot's contrast is the sum
over its pixels of the image with the spots less the one without. The table gives the share of the
full scan's contrast that is kept, over all spots of all cases. The dim region is a disc in the
darkest part of the image, and its strength is a share of a tenth of the brightest tissue. BART runs
`ecalib -m2` and `pics` with ℓ1 wavelets, at the best of three weights, and gets the measured
samples back as we do. DIR holds tools/wider_cases.py and the scans that it reads.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import wider_cases as cases
from mri_cases import error, rss, to_images, to_kspace

CASES = ("head8_lines4", "brain4_points8", "heart10_lines4")
WIDTHS, STRENGTHS = (1, 2, 4, 8), (0.05, 0.15, 0.5)  # pixels; shares of the local brightness
SPACING, RADIUS = 16, 20  # of the spots; of the dim region


def spots(reference):
    """At each pixel, the width of the square spot that covers it, or 0. Widths take turns."""
    is_tissue = ndimage.binary_erosion(reference > 0.2 * np.percentile(reference, 99), iterations=3)
    widths = np.zeros(reference.shape, int)
    for number, corner in enumerate(np.argwhere(is_tissue[::SPACING, ::SPACING]) * SPACING):
        width = WIDTHS[number % len(WIDTHS)]
        widths[tuple(slice(at - width // 2, at - width // 2 + width) for at in corner)] = width
    return widths


def dim_region(coils):
    """A disc where the image is darkest, and its coil images at a strength of 1."""
    reference, edge = rss(coils), RADIUS + 2
    around = ndimage.uniform_filter(reference, 2 * RADIUS)[edge:-edge, edge:-edge]
    row, column = np.add(np.unravel_index(around.argmin(), around.shape), edge)
    rows, columns = np.indices(reference.shape)
    disc = np.hypot(rows - row, columns - column) <= RADIUS
    maps = ndimage.gaussian_filter(coils * coils[0].conj(), (0, RADIUS, RADIUS), mode="nearest")
    return disc, 0.1 * np.percentile(reference, 99) * disc * maps / rss(maps)


def bart(kspace, weight):
    with tempfile.TemporaryDirectory() as folder:
        run = cases.Bart(folder)
        run.write("k", kspace.transpose(1, 2, 0)[:, :, None])
        run("ecalib -m2 k maps")
        run(f"pics -S -e -i100 -R W:3:0:{weight} k maps x")
        coils = (run.read("maps") * run.read("x")).sum(4)[:, :, 0, :, 0].transpose(2, 0, 1)
    return rss(to_images(np.where(kspace != 0, kspace, to_kspace(coils))))


def contrasts(case):
    """(strength, full scan or ours or BART, each width and then the dim region)."""
    name, pattern = case.split("_")
    coils = to_images(cases.SCANS[name]())
    mask, widths = cases.sampling_mask(pattern, coils.shape[1:]), spots(rss(coils))
    disc, dim = dim_region(coils)

    def scan(images):
        return (to_kspace(images) * mask).astype("c8")

    weight = min((5e-4, 2e-3, 5e-3), key=lambda each: error(bart(scan(coils), each), rss(coils)))

    def images(added):
        full, kspace = rss(coils + added), scan(coils + added)
        ours = mmv.mri.reconstruct(kspace)["image"].values
        return np.stack([full, ours, bart(kspace, weight)]) / np.percentile(rss(coils), 99)

    def changes(added):
        return np.stack([images(strength * added) for strength in STRENGTHS]) - images(0)

    of_spots = changes(coils * (widths > 0))
    sums = [of_spots[..., widths == width].sum(-1) for width in WIDTHS]
    return np.stack([*sums, changes(dim)[..., disc].sum(-1)], -1)


def main():
    totals = sum(map(contrasts, sys.argv[1:] or CASES))
    titles = [f"{width} x {width}" for width in WIDTHS] + ["dim region"]
    print(f"{'ours, BART':12}" + "".join(f"{title:>18}" for title in titles))
    for strength, (full, ours, theirs) in zip(STRENGTHS, totals, strict=True):
        pairs = zip(ours / full, theirs / full, strict=True)
        print(f"{strength:<+12.0%}" + "".join(f"{a:11.1%},{b:6.1%}" for a, b in pairs))


if __name__ == "__main__":
    main()
