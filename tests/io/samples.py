"""One small scan, and writers for every format that use none of our own code."""

import shutil
import struct
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

PATIENT = "Erika Mustermann"


def to_kspace(images, rank=2):
    axes = tuple(range(-rank, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), None, axes, "ortho"), axes)


def coil_images(coils=3, grid=(21, 30), seed=0):
    """An off-centre ellipse under smooth sensitivities, with a little noise."""
    rng = np.random.default_rng(seed)
    at = np.stack(np.meshgrid(*[np.linspace(-1, 1, n) for n in grid], indexing="ij"), -1)
    shape = (((at - 0.1) ** 2).sum(-1) < 0.45) * (1 + 0.3 * at[..., 0])
    slopes = 0.4 * rng.normal(size=(len(grid), coils, 2)) @ [1, 1j]
    images = np.moveaxis(shape[..., None] * np.exp(at @ slopes), -1, 0)
    return images + 0.01 * rng.normal(size=(*images.shape, 2)) @ [1, 1j]


def kspace(coils=3, grid=(21, 30), seed=0):
    return to_kspace(coil_images(coils, grid, seed), len(grid)).astype(np.complex64)


def at_places(images, ky, kx):
    """The DFT (coil, sample) of `images` on one line, in cycles across the field of view."""
    rows, columns = ((np.arange(n) - n // 2) / n for n in images.shape[1:])
    down, across = np.exp(-2j * np.pi * ky * rows), np.exp(-2j * np.pi * np.outer(columns, kx))
    return down @ images @ across / np.sqrt(images[0].size)


def slices(count, coils=3, grid=(21, 30)):
    return np.stack([kspace(coils, grid, seed) for seed in range(count)])


def spokes(count=9, samples=32):
    """Radial positions (shot, sample) as kx + i ky, in cycles per pixel."""
    return np.outer(
        np.exp(1j * np.pi * np.arange(count) / count), np.arange(samples) / samples - 0.5
    )


def tool(name, *words, cwd):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    command = [name, *map(str, words)]
    return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True).stdout


def write_cfl(stem, array):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            pairs = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            file.create_dataset(name, data=pairs, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def encoding(matrix, recon=None, centre=None, trajectory="cartesian", more=""):
    """An ISMRMRD encoding with voxels of 2 mm. Sizes are (x, y, z); `centre` is (y, z)."""

    def space(name, sizes):
        def xyz(scale):
            return "".join(f"<{a}>{n * scale}</{a}>" for a, n in zip("xyz", sizes, strict=True))

        fov = f"<fieldOfView_mm>{xyz(2.0)}</fieldOfView_mm>"
        return f"<{name}><matrixSize>{xyz(1)}</matrixSize>{fov}</{name}>"

    limits = "".join(
        f"<kspace_encoding_step_{n}><center>{at}</center></kspace_encoding_step_{n}>"
        for n, at in enumerate(centre or (matrix[1] // 2, matrix[2] // 2), 1)
    )
    return (
        f"<encoding>{space('encodedSpace', matrix)}{space('reconSpace', recon or matrix)}"
        f"<encodingLimits>{limits}</encodingLimits>"
        f"<trajectory>{trajectory}</trajectory>{more}</encoding>"
    )


def header(*parts):
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        f"<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>"
        f"{''.join(parts)}</ismrmrdHeader>"
    )


def write_ismrmrd(path, xml, readouts, group="dataset"):
    """Each readout is a dict with `data`, and any `flags`, `traj`, counters and header fields."""
    import ismrmrd

    with ismrmrd.Dataset(str(path), group) as file:
        file.write_xml_header(xml.encode())
        for readout in map(dict, readouts):
            data = readout.pop("data").astype(np.complex64)
            acquisition = ismrmrd.Acquisition.from_array(data, readout.pop("traj", None))
            acquisition.center_sample = data.shape[1] // 2
            for flag in readout.pop("flags", ()):
                acquisition.set_flag(flag)
            names = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
            for name, value in readout.items():
                name = names.get(name, name)
                owner = acquisition.idx if hasattr(acquisition.idx, name) else acquisition
                if isinstance(value, tuple | np.ndarray):
                    getattr(owner, name)[:] = list(value)
                else:
                    setattr(owner, name, value)
            file.append_acquisition(acquisition)


def lines(array, which=None, **fields):
    """The readouts of `array` (coil, ky, kx)."""
    which = range(array.shape[1]) if which is None else which
    return [{"data": array[:, line], "line": line, **fields} for line in which]


def protocol(grid, **more):
    """The protocol of a Siemens scan on `grid` (ky, kx), whose readout is oversampled twice."""
    settings = {
        "sRXSPEC.alDwellTime[0]": 2500,
        "sSliceArray.asSlice[0].dThickness": 3.0,
        "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * grid[0],
        "sSliceArray.asSlice[0].dReadoutFOV": 1.0 * grid[1],
        "sKSpace.lBaseResolution": grid[1] // 2,
        "sKSpace.lPhaseEncodingLines": grid[0],
        "sKSpace.ucDimension": "0x2",
        **more,
    }
    text = "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
    name = f'<ParamString."tPatientName"> {{ "{PATIENT}" }}\n'
    return f"{name}### ASCCONV BEGIN ###\n{text}### ASCCONV END ###\n".encode()


def write_twix(path, measurements, modern=True):
    """Each measurement is a protocol and its readouts: dicts as for `write_ismrmrd`."""
    from twixtools import mdh_def

    def block(data, flags=(), line=0, **fields):
        head = mdh_def.Scan_header() if modern else mdh_def.VB17_header()
        head.UsedChannels, head.SamplesInScan = data.shape
        head.Counter.Lin, head.CenterCol = line, data.shape[1] // 2
        mdh_def.set_flags(head, list(flags))
        for name, value in fields.items():
            owner = next(
                o for o in (head.Counter, head.SliceData.SlicePos, head) if hasattr(o, name)
            )
            setattr(owner, name, value)
        each = bytes(mdh_def.Channel_header()) if modern else bytes(head)
        body = b"".join(each + coil.astype(np.complex64).tobytes() for coil in data)
        content = (bytes(head) if modern else b"") + body
        return struct.pack("<I", len(content)) + content[4:]

    with path.open("wb") as stream:
        entries = stream.write(bytes(10240 * modern)) and []
        for text, readouts in measurements:
            start, section = stream.tell(), b"MeasYaps\0" + struct.pack("<I", len(text)) + text
            stream.write(struct.pack("<II", 10016, 1) + section.ljust(10008, b"\0"))
            stream.writelines(block(**readout) for readout in readouts)
            stream.write(block(np.zeros((1, 16)), ["ACQEND"]))
            if modern:
                entries.append((start, stream.tell() - start, PATIENT.encode()))
        if modern:
            stream.seek(0)
            stream.write(struct.pack("<II", 0, len(entries)))
            stream.writelines(struct.pack("<8xQQ128s", *entry) for entry in entries)


def _each_line(stack, counter, **fields):
    for at, one in enumerate(stack):
        yield from lines(one, np.flatnonzero(one.any((0, 2))), **{counter: at}, **fields)


def _fastmri(path, stack):
    with h5py.File(path, "w") as file:
        file["kspace"] = stack
        file["ismrmrd_header"] = header(encoding((*stack.shape[-2:], 1)))
        file.attrs["patient_id"] = PATIENT


def _ismrmrd(path, stack):
    write_ismrmrd(path, header(encoding((*stack.shape[:1:-1], 1))), _each_line(stack, "slice"))


def _stream(path, stack):
    import mrd

    _, _, rows, columns = stack.shape
    sizes = (
        mrd.MatrixSizeType(x=columns, y=rows, z=1),
        mrd.FieldOfViewMm(x=2 * columns, y=2 * rows, z=2),
    )
    space = mrd.EncodingSpaceType(matrix_size=sizes[0], field_of_view_mm=sizes[1])
    spaces = [
        mrd.EncodingType(
            encoded_space=space, recon_space=space, trajectory=mrd.Trajectory.CARTESIAN
        )
    ]
    subject = mrd.SubjectInformationType(patient_name=PATIENT)
    items = [mrd.StreamItem.WaveformUint32(mrd.Waveform(data=np.full((1, 5), 70000, np.uint32)))]
    for readout in _each_line(stack, "slice"):
        idx = mrd.EncodingCounters(
            kspace_encode_step_1=int(readout["line"]), slice=readout["slice"]
        )
        acquisition = mrd.Acquisition(
            head=mrd.AcquisitionHeader(idx=idx), data=readout["data"].copy()
        )
        items.append(mrd.StreamItem.Acquisition(acquisition))
    with mrd.BinaryMrdWriter(str(path)) as writer:
        writer.write_header(mrd.Header(encoding=spaces, subject_information=subject))
        writer.write_data(items)


def _twix(path, stack, modern=True):
    text = protocol(stack.shape[-2:], **{"sKSpace.lBaseResolution": stack.shape[-1]})
    text += b'<ParamDouble."flReadoutOSFactor"> { <Precision> 6 1.000000 }'
    write_twix(path, [(text, _each_line(stack, "Sli", CenterLin=stack.shape[-2] // 2))], modern)


def _matlab(stack):
    return stack.transpose(2, 3, 1, 0)


def _bart(path, stack):
    write_cfl(path, np.expand_dims(_matlab(stack), (2, *range(4, 13))))


def _zarr(path, stack):
    scan = xr.Dataset({"kspace": (("slice", "coil", "ky", "kx"), stack)}, attrs={"name": PATIENT})
    scan.assign_coords(patient=np.array(PATIENT, object)).to_zarr(path, consolidated=False)


# A file's name, and how to save (slice, coil, ky, kx) in it. MATLAB needs --dims for many slices.
FORMATS = {
    "scan.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack.astype(">c8"))),
    "scan.npz": lambda path, stack: np.savez(path, k=stack, patient=PATIENT),
    "packed.npz": lambda path, stack: np.savez_compressed(path, k=stack),
    "scan.mat": lambda path, stack: scipy.io.savemat(path, {"k": _matlab(stack), "who": PATIENT}),
    "packed.mat": lambda path, stack: scipy.io.savemat(
        path, {"scan": {"who": PATIENT, "data": _matlab(stack)}}, do_compression=True
    ),
    "v73.mat": lambda path, stack: write_mat73(path, k=_matlab(stack)),
    "scan.cfl": _bart,
    "fastmri.h5": _fastmri,
    "scan.mrd": _ismrmrd,
    "stream.mrd": _stream,
    "ve.dat": _twix,
    "vb.dat": lambda path, stack: _twix(path, stack, modern=False),
    "scan.zarr": _zarr,
}


def save(folder, name, stack):
    """Save `stack` in the format of `name`. Return the path and the options that it needs."""
    FORMATS[name](folder / name, stack)
    needs_dims = name.endswith(".mat") and len(stack) > 1
    return folder / name, {"dims": "ky,kx,coil,slice"} if needs_dims else {}
