"""The error of `mri.fit`, and how often its 90% intervals hold: for pixels, and for discs.

    MMVDIST_TEST_DATA=DIR python benchmarks/echo_maps.py [CASE ...]

A case of T2 is ANATOMY_FACTOR_SNR. Its eight echoes are made from a real image, whose brightness
also sets T2 from 50 to 130 ms. They are seen by eight coils, and each has other lines around 12
central ones. SNR is that of the median tissue in the last echo of a full scan. The truth is known.

A case of fat and water is NAME_FACTOR: real echoes, seen through the four coils of
tools/wider_cases.py. The truth is the fit of the full scan. All cases find their own maps.
"""

import sys

import numpy as np
import xarray as xr
from error_bars import disc, mri_cases, regions_held, wider_cases
from scipy import ndimage

import mmvdist as mmv

SIZE, TIMES, RADII = 128, 15.0 * np.arange(1, 9), (0, 2, 4, 8)
ANATOMIES = {
    "brain": lambda: mri_cases.SCANS["brain4"](),
    "head": lambda: mri_cases.SCANS["head8"](),
    "knee": lambda: wider_cases.SCANS["knee1"](),
    "colin": lambda: mri_cases.to_kspace(wider_cases.read_volume()[12:13]),
    "spine": lambda: mri_cases.to_kspace(wider_cases.SERIES["spine5"]()[None, ..., 0]),
    "chest": lambda: mri_cases.to_kspace(wider_cases.SERIES["heart8"]()[None, ..., 0]),
}
FILES = {"spine5": ("spine_5echo.mat", "imDataParams"), "heart8": ("heart_8echo.mat", "data")}
CASES = [f"{name}_{rest}" for name in ANATOMIES for rest in ("3_5", "6_5", "4_20")]
CASES += [f"{name}_{factor}" for name in FILES for factor in (4, 6)]


def as_scan(coils, factor, times_ms):
    size = coils.shape[-1]
    masks = [wider_cases.random_lines(size, factor, 12, seed) for seed in range(len(coils))]
    kspace = (
        mri_cases.to_kspace(coils) * np.array(masks)[:, None, None]
        if factor > 1
        else mri_cases.to_kspace(coils)
    )
    scan = xr.DataArray(kspace.astype("c8"), dims=("echo", "coil", "ky", "kx"))
    return scan.assign_coords(echo_time_ms=("echo", times_ms))


def held(maps, name, truth, inside):
    """A region is the part of a disc that is `inside`."""
    errors = np.where(inside, maps[name].values - truth, 0)
    deviations = np.where(inside, maps[f"{name}_draws"].values - maps[name].values, 0)
    return "".join(f"{regions_held(errors, deviations, inside, disc(r)):8.1%}" for r in RADII)


def of_t2(name, factor, snr):
    image = mri_cases.rss(mri_cases.to_images(ANATOMIES[name]()))
    zoom = SIZE / np.array(image.shape)
    image = ndimage.zoom(ndimage.gaussian_filter(image, 0.3 / zoom), zoom, order=1)
    density = image / np.percentile(image, 99)
    t2, inside = np.interp(density, [0.25, 0.5, 0.7, 1], [130, 90, 70, 50]), density > 0.3
    y, x = np.indices(density.shape) / (SIZE / 2) - 1
    echoes = density * np.exp(-TIMES[:, None, None] / t2 + 1j * (y + x * y))
    wires = 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)
    maps = 1 / (x + 1j * y - wires[:, None, None]).conj()
    coils = echoes[:, None] * maps / mri_cases.rss(maps)
    noise = np.random.default_rng((list(ANATOMIES).index(name), factor)).standard_normal(
        (*coils.shape, 2)
    ) @ [1, 1j]
    scan = as_scan(coils + np.median(abs(echoes[-1])[inside]) / snr * noise, factor, TIMES)
    found = mmv.mri.fit(mmv.mri.reconstruct(scan, joint="echo", std=True), "t2").compute()
    ratio = np.median((found["t2_ms"].values / t2)[inside])
    yield f"{'t2_ms':>13}{ratio - 1:+9.2%}" + held(found, "t2_ms", t2, inside)


def of_fat(name, factor):
    file, key = FILES[name]
    stated = wider_cases.read_mat(file)[key]
    coils = wider_cases.through_coils(np.moveaxis(wider_cases.SERIES[name](), -1, 0))

    def fit(factor, std):
        result = mmv.mri.reconstruct(
            as_scan(coils, factor, 1e3 * stated["TE"]), joint="echo", std=std
        )
        return mmv.mri.fit(result, "fat-water", field_strength_t=stated["FieldStrength"]).compute()

    found, full = fit(factor, True), fit(1, False)
    inside = full["echo_rms"].values > 0.2 * np.percentile(full["echo_rms"], 99)
    swapped = np.mean(abs(found["fat_fraction"] - full["fat_fraction"]).values[inside] > 0.5)
    for variable in ("fat_fraction", "r2_star"):
        gap = np.median((found[variable] - full[variable]).values[inside])
        yield f"{variable:>13}{gap:+9.4f}" + held(found, variable, full[variable].values, inside)
    yield f"{'swapped':>13}{swapped:9.2%}"


def main():
    print(f"{'':25}{'median':>9}{'pixels':>8}" + "".join(f"{f'disc {r}':>8}" for r in RADII[1:]))
    for case in sys.argv[1:] or CASES:
        name, *numbers = case.split("_")
        for line in (of_fat if name in FILES else of_t2)(name, *map(int, numbers)):
            print(f"{case:12}{line}", flush=True)


if __name__ == "__main__":
    main()
