"""How often the 90% intervals of `reconstruct --std` hold the full scan: pixels, and regions.

    MMVDIST_TEST_DATA=DIR python benchmarks/error_bars.py [CASE ...]

DIR holds tools/mri_cases.py, wider_cases.py and speed_cases.py, and the scans that they read. The
series and the volume get their true maps, or their own with "+" after the case's name. Edges are
the tenth of the foreground with the steepest gradient. A disc is tried at every place in the
foreground. In a series or a volume, a stack is a disc of radius 4 through four images in a row, a
difference is between two such discs in neighbouring images, and the last two numbers are the
correlation of neighbouring images' errors, and that of their draws.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import signal, stats

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import mri_cases
import speed_cases
import wider_cases

REGULAR = ["brain4_regular4", "brain16_regular4", "knee1_regular4", "brain16_regular3"]
REGULAR += ["heart10_regular3", "heart10_regular5", "head8_regular3", "head8_regular6"]
CASES = [*mri_cases.CASES, *wider_cases.CASES, *REGULAR, "head8_radial"]
RADII = (2, 4, 8, 16)


def radial(folder):
    """The first slice of the radial speed case, and the image that it was made from."""
    arrays = speed_cases.radial()[0]
    np.save(folder / "k.npy", arrays["k"][0])
    np.save(folder / "t.npy", arrays["t"])
    how = {"trajectory": folder / "t.npy", "matrix": 256, "dims": "coil,shot,sample"}
    reference = mri_cases.rss(mri_cases.to_images(mri_cases.SCANS["head8"]()))
    return mmv.open_scan(folder / "k.npy", **how).load(), reference


def regular(name, factor):
    """Evenly spaced lines, and 8% of all in the middle."""
    full = wider_cases.SCANS[name]()
    k = np.arange(full.shape[-1]) - full.shape[-1] // 2
    mask = (k % int(factor) == 0) | (abs(k + 0.5) < 0.04 * len(k))
    return (full * mask).astype("c8"), {}, mri_cases.rss(mri_cases.to_images(full))


def load(case):
    """The scan, the options of its reconstruction, and the reference image."""
    if case == "head8_radial":
        with tempfile.TemporaryDirectory() as folder:
            scan, reference = radial(Path(folder))
        return scan, {}, reference
    if "regular" in case:
        return regular(*case.split("_regular"))
    scan, reference = wider_cases.load(case)
    maps = wider_cases.coil_maps(scan.shape[-2:])
    if case.endswith("series"):
        scan = xr.DataArray(scan, dims=("echo", "coil", "ky", "kx"))
        return scan, {"joint": "echo", "maps": maps}, reference
    if case.endswith("volume"):
        scan = xr.DataArray(scan, dims=("coil", "kz", "ky", "kx"))
        return scan, {"maps": np.broadcast_to(maps[:, None], scan.shape)}, reference
    return scan, {}, reference


def disc(radius):
    return np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) <= radius


def regions_held(errors, deviations, inside, weights):
    """The share of all places `inside` at which `region_mean` with these weights would hold."""

    def sums(images):
        kernel = weights.reshape((1,) * (images.ndim - weights.ndim) + weights.shape)
        return signal.fftconvolve(images.astype(float), kernel.astype(float), "same")

    std = np.sqrt(np.mean([sums(deviation) ** 2 for deviation in deviations], 0))
    return np.mean((abs(sums(errors)) <= stats.t.ppf(0.95, len(deviations)) * std)[inside])


def correlation(images, inside):
    """That of neighbouring images."""
    both = inside[1:] & inside[:-1]
    return np.corrcoef(images[1:][both], images[:-1][both])[0, 1]


def figures(result, reference):
    image, inside = result["image"].values, mri_cases.foreground(reference)
    errors, deviations = (
        image - reference,
        result["image_draws"].transpose("error_draw", ...).values - image,
    )
    scores, slope = (
        abs(errors) / result["image_std"].values,
        np.hypot(*np.gradient(reference, axis=(-2, -1))),
    )
    edges = inside & (slope > np.percentile(slope[inside], 90))
    row = [
        np.mean(scores[inside] < 1.645),
        np.mean(scores[edges] < 1.645),
        np.mean(scores[inside] > 4),
    ]
    regions = list(map(disc, RADII))
    if image.ndim == 3:
        regions += [np.multiply.outer(weights, disc(4)) for weights in ([1, 1, 1, 1], [1, -1])]
    row += [regions_held(errors, deviations, inside, weights) for weights in regions]
    if image.ndim == 3:
        of_draws = np.mean([correlation(deviation, inside) for deviation in deviations])
        row += [correlation(errors, inside), of_draws]
    return [mri_cases.error(image, reference), *row]


def main():
    warnings.simplefilter("ignore", mmv.ReliabilityWarning)
    titles = ["error", "pixels", "edges", "over 4", *(f"disc {radius}" for radius in RADII)]
    titles += ["stack", "differ", "errors", "draws"]
    print(f"{'':18}" + "".join(f"{title:>8}" for title in titles))
    for case in sys.argv[1:] or CASES:
        scan, options, reference = load(case.removesuffix("+"))
        if case.endswith("+"):
            options.pop("maps", None)
        result = mmv.mri.reconstruct(scan, std=True, **options)
        row = "".join(f"{value:8.4f}" for value in figures(result, reference))
        print(f"{case:18}{row}", result.attrs.get("doubts", "")[:40], flush=True)


if __name__ == "__main__":
    main()
