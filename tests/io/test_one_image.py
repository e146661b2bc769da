"""One scan gives one image, whatever it was saved as."""

import numpy as np
import pytest
import xarray as xr

from mmvdist.cli.main import main
from tests.io import samples


def test_every_format_gives_the_same_image(tmp_path):
    lines = [line for line in range(25) if line % 2 == 0 or abs(line - 12) < 6]
    stack = samples.slices(1, 3, (25, 31)) * np.isin(range(25), lines)[:, None]
    images = {}
    for name in samples.FORMATS:
        path, output = samples.save(tmp_path, name, stack)[0], tmp_path / f"{name}.out.zarr"
        assert main(["reconstruct", str(path), str(output)]) == 0
        result = xr.open_zarr(output, consolidated=False, chunks=None)
        images[name] = result["image"].squeeze().values
        assert "Erika" not in repr(result.attrs)
    first = images["scan.npy"]
    truth = np.linalg.norm(samples.coil_images(3, (25, 31)), axis=0)
    assert np.linalg.norm(first - truth) < 0.0125 * np.linalg.norm(truth)
    for name, image in images.items():
        assert np.linalg.norm(image - first) < 1e-5 * np.linalg.norm(first), name


@pytest.mark.filterwarnings("always:scan.npy has dead coil 1")
def test_a_dead_coil_is_named_and_does_no_harm(tmp_path, capsys):
    alive = np.array([1, 0, 1])[:, None, None]
    lines = [line for line in range(25) if line % 2 == 0 or abs(line - 12) < 6]
    kspace = samples.kspace(3, (25, 31)) * alive * np.isin(range(25), lines)[:, None]
    np.save(tmp_path / "scan.npy", kspace)
    assert main(["reconstruct", str(tmp_path / "scan.npy"), str(tmp_path / "out.zarr")]) == 0
    assert "dead coil 1 " in capsys.readouterr().err
    image = xr.open_zarr(tmp_path / "out.zarr", consolidated=False, chunks=None)["image"].values
    truth = np.linalg.norm(samples.coil_images(3, (25, 31)) * alive, axis=0)
    assert np.linalg.norm(image - truth) < 0.1 * np.linalg.norm(truth)
