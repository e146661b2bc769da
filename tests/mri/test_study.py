"""A folder of scans as one job."""

import csv
import re
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from matplotlib.image import imread
from numpy.lib.stride_tricks import sliding_window_view

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.engine.shard import Shard
from mmvdist.io.store import open_store
from mmvdist.mri.data.conversion import convert
from mmvdist.mri.studies import turns
from mmvdist.mri.studies.undersampling import undersampled
from tests.engine import workloads
from tests.engine.processes import until

COLUMNS = ["file", "acceleration", "status", "reliable", "nrmse", "ssim", "seconds", "message"]


def slices(count, size=48, coils=4, acceleration=2, seed=0):
    scans = [mmv.mri.example_scan(size, coils, acceleration, seed=seed + n) for n in range(count)]
    return np.stack([scan["kspace"].values for scan in scans])


def rows(output):
    with (output / "summary.csv").open(newline="", encoding="utf-8") as file:
        table = csv.DictReader(file)
        assert table.fieldnames == COLUMNS
        return list(table)


@pytest.fixture
def data(tmp_path):
    """Scans of four formats and sizes, one of them cut short, beside files that are none."""
    folder = tmp_path / "data"
    (folder / "later").mkdir(parents=True)
    np.save(folder / "a.npy", slices(2))
    scipy.io.savemat(folder / "a.mat", {"k": np.moveaxis(slices(1, 40, 6)[0], 0, -1)})
    with h5py.File(folder / "later/b.h5", "w") as file:
        file["kspace"] = slices(3, 56, 5)
    convert(workloads.scan(1), str(folder / "c.zarr"), source="simulation")
    (folder / "cut.npy").write_bytes((folder / "a.npy").read_bytes()[:999])
    (folder / "README.md").write_text("Scanned in May.")
    (folder / "._a.npy").write_bytes(b"what macOS leaves")
    return folder


@pytest.fixture
def solved(monkeypatch):
    """The store and the number of each problem that this process begins."""
    begun, survey = [], Shard.survey

    def noted(shard):
        begun.append((str(shard.job.store).rpartition("/")[2], shard.job.entry))
        return survey(shard)

    monkeypatch.setattr(Shard, "survey", noted)
    return begun


@pytest.mark.real_costs
@pytest.mark.parametrize("where", ["threads", "workers"])
def test_each_file_gets_its_own_result_and_a_bad_one_fails_alone(where, data, tmp_path, request):
    client = request.getfixturevalue("client") if where == "workers" else None
    with pytest.warns(mmv.RunWarning, match="cut.npy failed: .* truncated"):
        summary = mmv.mri.study(data, tmp_path / "out", client=client, keep="image")
    names = ["a.mat", "a.npy", "c.zarr", "cut.npy", "later/b.h5"]
    assert list(summary["file"].values) == names == [row["file"] for row in rows(tmp_path / "out")]
    assert list(summary["status"].values) == ["done"] * 3 + ["failed", "done"]
    assert "truncated" in summary["message"].sel(file="cut.npy").item()
    for name in set(names) - {"cut.npy"}:
        row, expected = summary.sel(file=name), mmv.mri.reconstruct(mmv.open_scan(data / name))
        found = open_store(tmp_path / f"out/{name}.zarr")
        assert workloads.error(found["image"], expected["image"]) < 1e-4 and "x" not in found
        assert row["reliable"] and row["seconds"] > found["seconds"].sum()


@pytest.mark.filterwarnings("default::mmvdist.RunWarning")
def test_resuming_does_only_what_is_new_or_failed(data, tmp_path, solved, capsys):
    words = ["study", str(data), str(data / "results")]
    assert main(words) == 1
    said, before = capsys.readouterr().err, rows(data / "results")
    assert "5 of 5 files and 7 slices done" in said and "error: 1 of 5 failed" in said
    assert main(words) == 2 and main([*words, "--resume", "--std"]) == 2
    assert (
        "std was null and is true" in capsys.readouterr().err and rows(data / "results") == before
    )
    np.save(data / "cut.npy", slices(1))
    np.save(data / "new.npy", np.concatenate([slices(1), np.nan * slices(1)]))
    solved.clear()
    assert main([*words, "--resume"]) == 1
    assert sorted(solved) == [("cut.npy.zarr", 0), ("new.npy.zarr", 0), ("new.npy.zarr", 1)]
    np.save(data / "new.npy", slices(2))
    solved.clear()
    assert main([*words, "--resume"]) == 0 and solved == [("new.npy.zarr", 1)]
    assert rows(data / "results")[:3] == before[:3]
    solved.clear()
    assert main([*words, "--overwrite", "--keep=image"]) == 0 and len(solved) == 10


def test_a_killed_study_goes_on_with_one_more_file(tmp_path, solved):
    (tmp_path / "data").mkdir()
    for number in range(8):
        np.save(tmp_path / f"data/{number}.npy", slices(3, seed=number))
    out = tmp_path / "out"
    command = [sys.executable, "-m", "mmvdist", "study", tmp_path / "data", out]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as driver:
        until(lambda: (out / "2.npy.zarr/_unfinished/0/report.json").exists() or driver.poll())
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    done = {
        (p.parents[2].name, int(p.parent.name)) for p in out.glob("*/_unfinished/*/report.json")
    }
    done |= {(p.parent.name, n) for p in out.glob("*/zarr.json") for n in range(3)}
    np.save(tmp_path / "data/added.npy", slices(3))
    summary = mmv.mri.study(tmp_path / "data", out, resume=True)
    assert 0 < len(done) < 24 and len(solved) == 27 - len(done) and not done & set(solved)
    for name, store in zip(summary["file"].values, summary["store"].values, strict=True):
        expected = mmv.mri.reconstruct(np.load(tmp_path / "data" / name))
        np.testing.assert_array_equal(open_store(store)["image"], expected["image"])
    assert not list(out.glob("*.mmvdist-*"))


def test_few_files_are_open_at_a_time_and_an_interrupt_stops_all(tmp_path, monkeypatch):
    for number in range(30):
        np.save(tmp_path / f"{number:02}.npy", slices(1))
    most, show = [], turns.Tally.show

    def noted(tally, running):
        most.append(len(running))
        if tally.ended >= 12:
            raise KeyboardInterrupt
        show(tally, running)

    monkeypatch.setattr("mmvdist.engine.resources.cores", lambda: 2)
    monkeypatch.setattr(turns.Tally, "show", noted)
    assert main(["study", str(tmp_path / "*.npy"), str(tmp_path / "out")]) == 1
    assert 2 <= max(most) < 12 and 12 <= len(rows(tmp_path / "out")) < 24
    assert len(list(tmp_path.glob("out/*.zarr"))) < 24 and not list(tmp_path.glob("**/*.mmvdist-*"))


def test_a_list_keeps_its_names_as_it_grows(data, tmp_path, solved):
    mmv.mri.study([data / "later/b.h5"], tmp_path / "out")
    solved.clear()
    summary = mmv.mri.study([data / "later/b.h5", data / "a.mat"], tmp_path / "out", resume=True)
    assert list(summary["file"].values) == ["__/a.mat", "b.h5"] and solved == [("a.mat.zarr", 0)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_in_a_file_as_people_save_it(encoding, data, tmp_path):
    shutil.copy(data / "a.mat", data / "é b.mat")
    lines = ["# May", "é b.mat ", "", f'"{data / "a.npy"}"', "a.npy", "missing.h5"]
    (data / "list.txt").write_bytes("\r\n".join(lines).encode(encoding))
    with pytest.warns(mmv.RunWarning, match="missing.h5 does not exist"):
        summary = mmv.mri.study(data / "list.txt", tmp_path / "out", keep="image")
    statuses = summary["status"].to_series().to_dict()
    assert statuses == {"a.npy": "done", "missing.h5": "failed", "é b.mat": "done"}


def test_names_stay_text_and_a_bart_pair_is_one_scan(tmp_path):
    (tmp_path / "data").mkdir()
    names = ["+1.npy", "0012", "=1+1.npy", "@a.npy", 'b,"c"\n.npy']
    for name in names:
        with (tmp_path / "data" / name).open("wb") as file:
            np.save(file, slices(1))
    slices(1)[0].T.ravel("F").tofile(tmp_path / "data/k.cfl")
    (tmp_path / "data/k.hdr").write_text("# Dimensions\n48 48 1 4\n")
    (tmp_path / "data/loop").symlink_to(tmp_path / "data")
    summary = mmv.mri.study(tmp_path / "data", tmp_path / "out", keep="image")
    assert list(summary["file"].values) == [*names, "k.cfl"]
    cells = [row["file"] for row in rows(tmp_path / "out")]
    assert cells == ["'+1.npy", "'0012", "'=1+1.npy", "'@a.npy", names[-1], "k.cfl"]


def test_a_pattern_in_a_folder_with_brackets_passes_over_the_maps(tmp_path):
    folder = tmp_path / "day[1]"
    folder.mkdir()
    np.save(folder / "a.npy", slices(1))
    maps = mmv.mri.reconstruct(slices(1)[0])["maps"].values[0]
    maps.mT.ravel().tofile(folder / "maps.cfl")
    (folder / "maps.hdr").write_text("# Dimensions\n48 48 1 4\n")
    summary = mmv.mri.study(folder / "*", tmp_path / "out", maps=folder / "maps")
    assert summary["status"].to_series().to_dict() == {"a.npy": "done"}


def test_stores_at_a_url(tmp_path):
    url = f"memory://{tmp_path.name}"
    for name in ("a", "sub/b"):
        convert(workloads.scan(1), f"{url}/in/{name}.zarr", source="simulation")
    for scans, count in ((f"{url}/in", 2), (f"{url}/in/*.zarr", 1)):
        summary = mmv.mri.study(scans, f"{url}/out{count}")
        assert list(summary["file"].values) == ["a.zarr", "sub/b.zarr"][:count]
        assert open_store(summary["store"].values[-1])["image"].any()


@pytest.mark.parametrize(
    "words, message",
    [
        (["data/*.dat", "out"], "there is no scan in"),
        (["data/later", "data"], "no study|no scan"),
        (["data/c.zarr", "data/c.zarr/out"], "would alter the scan"),
        (["data", "out", "--keep=picture"], "--keep is 'picture'"),
        (["data", "out", "--undersample=0.5"], "1 or more"),
        (["data", "out", "--undersample=4", "--keep=x"], "scores the image"),
        (["data", "out", "--matrix=big"], "--matrix is 'big'"),
        (["data/a.npy", "data/a.mat", "--overwrite"], "no study, so it is left alone"),
    ],
)
def test_a_wrong_call_is_refused_once(words, message, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["study", *words]) == 2
    assert re.search(message, capsys.readouterr().err.splitlines()[-1])
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def ssim(reference, image, top):
    """Wang et al. (2004), in windows of 7 × 7 with the sample's covariance."""
    a, b = (sliding_window_view(each, (7, 7)).reshape(-1, 49) for each in (reference, image))
    mean_a, mean_b, first, second = a.mean(1), b.mean(1), (0.01 * top) ** 2, (0.03 * top) ** 2
    covariance = ((a * b).sum(1) - 49 * mean_a * mean_b) / 48
    level = (2 * mean_a * mean_b + first) / (mean_a**2 + mean_b**2 + first)
    return np.mean(
        level * (2 * covariance + second) / (a.var(1, ddof=1) + b.var(1, ddof=1) + second)
    )


@pytest.mark.real_costs
def test_the_scores_are_those_of_fastmri(tmp_path, client):
    full = slices(2, 96, 6, acceleration=1) * np.array([1, 0.2], "f4")[:, None, None, None]
    scan = xr.Dataset(
        {"kspace": (("slice", "coil", "ky", "kx"), full)}, attrs={"recon_shape": [64, 80]}
    )
    convert(scan, str(tmp_path / "data/full.zarr"), source="simulation")
    np.save(tmp_path / "data/part.npy", slices(1))
    with pytest.warns(mmv.RunWarning, match="part.npy at .* no full scan"):
        summary = mmv.mri.study(
            tmp_path / "data", tmp_path / "out", undersample=[3, 2], client=client
        )
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(full, (2, 3)), norm="ortho"), (2, 3))
    reference = np.linalg.norm(coils.astype(complex), axis=1)[:, 16:80, 8:88]
    for factor, row in zip((2, 3), rows(tmp_path / "out"), strict=False):
        image = open_store(tmp_path / f"out/full.zarr.{factor}x.zarr")["image"].values.astype(float)
        own = summary.sel(file="full.zarr", acceleration=factor)
        each = [ssim(*pair, reference.max()) for pair in zip(reference, image, strict=True)]
        assert own["ssim"] == pytest.approx(np.mean(each), rel=1e-5)
        assert own["nrmse"] == pytest.approx(workloads.error(image, reference), rel=1e-4)
        assert float(row["nrmse"]) == pytest.approx(float(own["nrmse"]), rel=1e-5)
    assert 0.005 < summary["nrmse"][0, 0] < summary["nrmse"][0, 1] < 0.05
    assert imread(tmp_path / "out/summary.png").std() > 0.1


def full_scan(dims, shape, **attrs):
    offsets = [at - size // 2 for at, size in zip(np.indices(shape), shape, strict=True)]
    kspace = (
        1 / (1 + sum(at**2 for dim, at in zip(dims, offsets, strict=True) if dim[0] == "k")) + 0j
    )
    return xr.Dataset({"kspace": (dims, kspace)}, attrs=attrs)


@pytest.mark.parametrize("readout, across", [("kx", "ky"), ("ky", "kx")])
def test_whole_lines_are_dropped_around_a_full_centre(readout, across):
    scan = full_scan(("echo", "coil", "ky", "kx"), (2, 1, 200, 200), readout=readout)
    mask = undersampled(scan.assign(calibration=scan["kspace"]), 4, "echo")
    assert mask["mask"].dims == ("echo", across) and "calibration" not in mask
    assert (mask["mask"].sum(across) == 50).all() and mask["mask"][:, 92:108].all()
    assert (mask["mask"][0] != mask["mask"][1]).any()


def test_padding_is_no_gap_and_counts_for_no_line():
    scan = full_scan(("coil", "ky", "kx"), (1, 64, 100), readout="ky")
    scan["kspace"][..., :10] = scan["kspace"][..., 90:] = 0
    mask = undersampled(scan, 4, None)["mask"]
    assert mask.dims == ("kx",) and mask.sum() == mask[10:90].sum() == 20


def test_a_volume_loses_lines_along_both_phase_encodes():
    scan = full_scan(("coil", "kz", "ky", "kx"), (1, 20, 40, 16), readout="kx")
    mask = undersampled(scan, 8, None)["mask"]
    assert mask.dims == ("kz", "ky") and mask.sum() == 100 and mask[8:12, 17:23].all()
