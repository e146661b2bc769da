import numpy as np
import pytest

from mmvdist.cli.main import main
from mmvdist.errors import InputError
from mmvdist.io.opening import open_scan
from tests.io import samples
from tests.mri import phantoms

K = samples.kspace()
HEADER = "# Dimensions\n21 30 1 3 \n# Command\nfft 3 a b\n"


@pytest.fixture
def stem(tmp_path):
    samples.write_cfl(tmp_path / "scan", K.transpose(1, 2, 0)[:, :, None])
    return tmp_path / "scan"


@pytest.mark.parametrize("grid", [(21, 30), (10, 13, 16)])
def test_barts_dft_of_coil_images_is_ours(tmp_path, grid):
    images = samples.coil_images(3, grid)
    volume = images if len(grid) == 3 else images[:, None]
    samples.write_cfl(tmp_path / "images", volume.transpose(2, 3, 1, 0))
    samples.tool("bart", "fft", "-u", 7, "images", "one", cwd=tmp_path)
    samples.tool("bart", "repmat", 13, 2, "one", "scan", cwd=tmp_path)
    for name in ("scan", "scan.cfl", "scan.hdr"):
        scan = open_scan(tmp_path / name)
        assert scan["kspace"].dims[:2] == ("slice", "coil") and scan.attrs["readout"] == "ky"
        np.testing.assert_allclose(
            scan["kspace"][1], samples.to_kspace(images, len(grid)), atol=1e-4
        )


def test_lines_that_cross_the_first_axis_are_not_its_readout(stem):
    lines = K * (np.arange(21) % 2 == 0)[:, None]
    samples.write_cfl(stem, lines.transpose(1, 2, 0)[:, :, None])
    assert "readout" not in open_scan(stem).attrs


def test_dims_win(stem):
    samples.write_cfl(stem, K)
    np.testing.assert_array_equal(open_scan(stem, dims="coil,ky,kx")["kspace"], K)


@pytest.mark.parametrize(
    "content",
    [
        HEADER.replace("\n", "\r\n").encode("utf-8-sig"),
        HEADER.replace("\n", "\r").encode(),
        HEADER.encode("utf-16"),
        ("# Creator\nJosé\n\n" + HEADER.replace(" 30 ", "\t30  ")).encode("latin-1"),
        b"21 30 1 3",
    ],
)
def test_headers_as_editors_save_them(stem, content):
    stem.with_suffix(".hdr").write_bytes(content)
    np.testing.assert_array_equal(open_scan(stem)["kspace"], K)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ("21 30 1 4", "promises 20,160 bytes, and it holds 15,120"),
        ("21 30 1 2", "promises 10,080 bytes"),
        ("99999999 99999999 99999999", "promises"),
        ("21 -30 1 3", "no BART header"),
        ("21 30 0 3", "no BART header"),
        ("", "no BART header"),
        ("21 30 1 1 3", "sensitivity maps"),
    ],
)
def test_wrong_headers(stem, sizes, message):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes}\n")
    with pytest.raises(InputError, match=message):
        open_scan(stem)


def test_half_a_pair(stem):
    stem.with_suffix(".hdr").unlink()
    with pytest.raises(InputError, match=r"put .*scan.hdr beside it"):
        open_scan(stem.with_suffix(".cfl"))


def test_dimension_14_is_averaged_where_it_was_measured(tmp_path):
    kspace = samples.kspace()
    both = np.stack([kspace, 3 * kspace * (np.arange(30) < 20)], -1).transpose(1, 2, 0, 3)
    samples.write_cfl(tmp_path / "scan", np.expand_dims(both, (2, *range(4, 14))))
    expected = kspace * np.where(np.arange(30) < 20, 2, 1)
    np.testing.assert_allclose(open_scan(tmp_path / "scan")["kspace"], expected, 1e-6)


def test_barts_nufft_finds_the_object_in_our_non_cartesian_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = phantoms.to_images(phantoms.full_scan())
    kspace, points = phantoms.spokes(images, np.arange(90) * np.pi / 90)
    np.savez("scan.npz", data=kspace, traj=points)
    assert (
        main(["convert", "scan.npz", "scan.zarr", "--trajectory", "traj", "--matrix", "40,48"]) == 0
    )
    assert main(["export", "scan.zarr", "k.cfl"]) == 0
    samples.tool("bart", "nufft", "-i", "-d40:48:1", "k_traj", "k", "coils", cwd=tmp_path)
    found = np.fromfile("coils.cfl", "c8").reshape(40, 48, 4, order="F").transpose(2, 0, 1)
    assert abs(np.vdot(found, images)) > 0.98 * np.linalg.norm(found) * np.linalg.norm(images)
    again = open_scan("k", trajectory="k_traj", matrix="40,48")
    np.testing.assert_allclose(again["trajectory"], points, atol=1e-6)
