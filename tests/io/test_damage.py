"""Bad files get one message that names them: never a traceback, a hang or a wrong answer."""

import gzip
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmvdist.cli.main import main
from mmvdist.errors import InputError
from mmvdist.io.opening import open_scan
from tests.io import samples
from tests.mri import echo_planar

STACK = samples.slices(1, 2, (10, 12))
FILES = [name for name in (*samples.FORMATS, "scan.hdr") if name != "scan.zarr"]
WITH_CHECKSUMS = ("scan.npz", "packed.npz", "packed.mat")
numbers = itertools.count()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name in set(FILES) & set(samples.FORMATS):
        samples.save(folder, name, STACK)
    return folder


def read(originals, name, content):
    """The k-space of the file `name` with other `content`, or None if it is refused by name."""
    folder = originals / str(next(numbers))
    folder.mkdir()
    for half in ("scan.cfl", "scan.hdr"):
        (folder / half).write_bytes((originals / half).read_bytes())
    (folder / name).write_bytes(content)
    try:
        return open_scan(folder / name).load()["kspace"].values
    except InputError as error:
        assert str(folder) in str(error) and "\n" not in str(error)
        return None


@pytest.mark.parametrize("name", FILES)
@given(st.floats(0, 1, exclude_max=True))
def test_a_cut_file_is_refused_unless_all_of_the_scan_is_left(originals, name, share):
    content = (originals / name).read_bytes()
    kspace = read(originals, name, content[: int(share * len(content))])
    assert kspace is None or np.array_equal(kspace.squeeze(), STACK[0])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.filterwarnings("ignore::mmvdist.errors.InputWarning")
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([b"\0", b"\x01", b"\x7f", b"\xff" * 4, bytes(16)]))
def test_an_altered_file_is_read_or_refused(originals, name, seed, patch):
    """Where a format has no checksum, an altered number is just another scan."""
    content = bytearray((originals / name).read_bytes())
    used = np.flatnonzero(content)  # headers are mostly padding
    at = np.random.default_rng(seed).choice(used[: len(used) // (1 + seed % 4 * 3) + 1])
    content[at : at + len(patch)] = patch
    kspace = read(originals, name, content)
    if kspace is not None and name in WITH_CHECKSUMS:
        np.testing.assert_array_equal(kspace.squeeze(), STACK[0])
    elif kspace is not None and kspace.size == STACK.size and name.endswith((".npy", ".cfl")):
        assert np.count_nonzero(kspace.ravel().view("u8") != STACK.ravel().view("u8")) <= 3


@pytest.fixture(scope="module")
def echo_planar_files(originals):
    """EPI on the ramps with navigators, in two formats, and two simultaneous slices."""
    one, other = (echo_planar.coil_images(3, height) for height in range(2))
    ramps = echo_planar.Scanner(has_ramps=True).navigators(one).train(one)
    slices = echo_planar.Scanner().reference(one, is_epi=True).reference(other, slice=1)
    slices.navigators(one, other).train(one, other, shifts=[0, 1 / 3])
    paths = ramps.write(originals, "epi.h5"), ramps.as_siemens(originals, "epi.dat")
    paths += (slices.write(originals, "slices.h5"),)
    return {path.name: (path.read_bytes(), open_scan(path)["kspace"].values) for path in paths}


@pytest.mark.parametrize("name", ["epi.h5", "epi.dat", "slices.h5"])
@pytest.mark.filterwarnings("ignore::mmvdist.errors.InputWarning")
@given(st.integers(0, 2**32), st.sampled_from([b"\0", b"9", b"\x7f", b"\xff" * 4, bytes(16)]))
def test_damaged_epi_is_read_or_refused(originals, echo_planar_files, name, seed, patch):
    (content, whole), random = echo_planar_files[name], np.random.default_rng(seed)
    kspace = read(originals, name, content[: random.integers(len(content))])
    assert kspace is None or np.array_equal(kspace, whole)
    altered = bytearray(content)
    # Half of the changes fall on the header's account of the gradient and the echoes.
    words = max(content.find(b"alRegrid"), content.find(b"<trajectoryDescription>"))
    at = words + random.integers(300) if seed % 2 else random.choice(np.flatnonzero(altered))
    altered[at : at + len(patch)] = patch
    kspace = read(originals, name, altered)
    assert kspace is None or kspace.dtype == np.complex64


def npy(shape, descr="<c8"):
    header = repr({"descr": descr, "fortran_order": False, "shape": shape}).ljust(117) + "\n"
    return b"\x93NUMPY\1\0\x76\0" + header.encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time,volts\n0,1\n", "no format that mmvdist reads"),
        (bytes(4096), "no format that mmvdist reads"),
        (bytes(128) + b"DICM", "DICOM"),
        (gzip.compress(b"data"), "gzip"),
        (
            bytes(34) + b"GE_MED_NMR" + bytes(99),
            "GE P-file, which mmvdist does not read: convert it",
        ),
        (b"##TITLE=Parameter List\n##ORIGIN=Bruker BioSpin", "bruker_to_ismrmrd"),
        (b"yardl\1\0\0\0\xff\xff\xff\xff\x7f{", "promises 34,359,738,367 items"),
        (pickle.dumps(STACK), "pickle"),
        (npy((2,), "|O") + b"cos\nabort\n(tR.", "pickled"),
        (npy((64, 99999, 99999)) + bytes(80), "promises 5,119,897,600,640 bytes"),
        (npy((2000, 2, 2, 2), "|u1") + bytes(16000), "--dims"),
        (npy((20000, 2), "<c8") + bytes(320000), "past the limit of 16,384"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("command", ["info", "convert"])
def test_the_command_names_the_file_and_the_cause(tmp_path, capsys, command, content, message):
    (tmp_path / "scan.npy").write_bytes(content)
    output = [str(tmp_path / "out.zarr")] * (command == "convert")
    assert main([command, str(tmp_path / "scan.npy"), *output]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "scan.npy" in line and message in line
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npy"]


@pytest.mark.parametrize(
    ("names", "given", "converter"),
    [
        (["scan.raw", "scan.lab"], "scan.raw", "philips_to_ismrmrd"),
        (["scan.data", "scan.list"], "scan.data", "philips_to_ismrmrd"),
        (["fid", "acqp"], "fid", "bruker_to_ismrmrd"),
        (["fid", "acqp"], "", "bruker_to_ismrmrd"),
    ],
)
def test_other_makers_files_name_their_converter(tmp_path, names, given, converter):
    for name in names:
        (tmp_path / name).write_bytes(b"\xaa" * 64)
    with pytest.raises(InputError, match=converter):
        open_scan(tmp_path / given)


@pytest.mark.parametrize("name", ["ge_pfile.7", "ge_scan_archive.h5"])
def test_real_ge_files_are_named(shared, name):
    with pytest.raises(InputError, match=r"is a GE .*ge_to_ismrmrd"):
        open_scan(shared / "data" / name)
