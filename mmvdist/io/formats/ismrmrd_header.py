"""ISMRMRD's XML header, which fastMRI files carry too.

Real headers break the schema, so only the few fields that we need are looked at.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from mmvdist.io.containers.file import File, damaged
from mmvdist.io.echo_times import field_strength
from mmvdist.io.hints import LEAST_FOV
from mmvdist.io.raw.readouts import Encoding, Trapezoid, Triple


def parse(text: bytes, file: File) -> list[Encoding]:
    """An `Encoding` for each `encoding` element of the header."""
    if b"<!ENTITY" in text:
        raise damaged(file, "its XML header defines entities")
    text = text.strip(b"\0 \t\r\n")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError:
        # Converters put names in Latin-1 into headers that claim to be UTF-8.
        root = ElementTree.fromstring(text.decode("latin-1"))
    return encodings(root, file)


def encodings(root: ElementTree.Element, file: File) -> list[Encoding]:
    """The encodings in a parsed header. Versions 1 and 2 differ only in how they spell names."""
    for element in root.iter():
        element.tag = _plain(str(element.tag).rpartition("}")[2])
    if not (elements := root.findall("encoding")):
        raise damaged(file, "its header describes no encoding")
    system, parameters = "acquisitionSystemInformation", root.findall("userparameters/*")
    names = [_word(root, f"measurementInformation/{name}Name") for name in ("protocol", "sequence")]
    names += [
        _word(root, "sequenceParameters/sequence_type"),
        *(_word(p, "value") for p in parameters),
    ]
    tesla = _number(root, f"{system}/systemFieldStrength_T")
    hertz = _number(root, "experimentalConditions/H1resonanceFrequency_Hz")
    shared: dict[str, Any] = {
        "noise_bandwidth": _number(root, f"{system}/relativeReceiverNoiseBandwidth") or 1.0,
        "siemens": "siemens" in _word(root, f"{system}/systemVendor"),
        "pulseq": any("pulseq" in name for name in names),
        "echo_times": tuple(_number(each, ".") for each in root.findall("sequenceparameters/te")),
        "field_strength": field_strength(tesla, hertz),
    }
    is_multiband = _parameters(root, "userParameters").get("multibandfactor", 0) > 1
    spacing = 1e3 * _number(root, "sequenceParameters/echo_spacing")
    return [replace(_encoding(each, is_multiband, spacing), **shared) for each in elements]


def in_millimetres(encoding: Encoding) -> tuple[Encoding, list[str]]:
    """A field of view that is narrower than any scanner's is in metres. A notice says so."""

    def scaled(sizes: Triple) -> Triple:
        depth, height, width = sizes
        if not 0 < max(height, width) < LEAST_FOV:
            return sizes
        return 1e3 * depth if depth < LEAST_FOV else depth, 1e3 * height, 1e3 * width

    found = replace(encoding, fov=scaled(encoding.fov), recon_fov=scaled(encoding.recon_fov))
    if found == encoding:
        return encoding, []
    size = max(encoding.fov[1:]) or max(encoding.recon_fov[1:])
    notice = f"has a field of view of {size:.3g} mm, which is taken to be in metres: check it"
    return found, [notice]


def _parameters(element: ElementTree.Element, path: str) -> dict[str, float]:
    """The user's parameters there, by their plain names."""
    found = element.findall(f"{_plain(path)}/*")
    return {_plain(_word(each, "name")): _number(each, "value") for each in found}


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _encoding(element: ElementTree.Element, is_multiband: bool, echo_spacing: float) -> Encoding:
    def triple(path: str) -> Triple:
        z, y, x = (_number(element, f"{path}/{axis}") for axis in "zyx")
        return z, y, x

    trajectory = _word(element, "trajectory")
    mode = _word(element, "parallelImaging/calibrationMode")
    mode = "separate" if mode == "external" else mode
    z, y = (_number(element, f"encodingLimits/kspace_encoding_step_{n}/center") for n in (2, 1))
    last_slice = _number(element, "encodingLimits/slice/maximum")
    is_epi = trajectory == "epi" or _word(element, "trajectoryDescription/identifier").endswith(
        "epi"
    )
    described = defaultdict(float, _parameters(element, "trajectoryDescription"))
    up, flat, down, delay = (
        described[f"{name}time"] for name in ("rampup", "flattop", "rampdown", "acqdelay")
    )
    duration = described["numsamples"] * described["dwelltime"]
    has_ramps = is_epi and up + down > 0
    return Encoding(
        triple("encodedSpace/matrixSize"),
        triple("encodedSpace/fieldOfView_mm"),
        triple("reconSpace/matrixSize"),
        triple("reconSpace/fieldOfView_mm"),
        cartesian=is_epi or trajectory in ("cartesian", ""),
        calibration=mode if mode in ("embedded", "interleaved", "separate") else None,
        centre=(int(z), int(y)),
        epi=is_epi,
        echo_spacing=described["echospacing"] or up + flat + down or echo_spacing,
        trapezoid=Trapezoid(up, flat, down, delay, duration) if has_ramps else None,
        multiband=is_multiband
        or _number(element, "parallelImaging/multiband/multiband_factor") > 1,
        slices=int(last_slice) + 1 if last_slice else 0,
    )


def _word(element: ElementTree.Element, path: str) -> str:
    """The text at `path` in lower case, or an empty string."""
    return element.findtext(_plain(path), "").strip().lower()


def _number(element: ElementTree.Element, path: str) -> float:
    """The positive number at `path`, or 0."""
    try:
        value = float(_word(element, path))
    except ValueError:
        return 0.0
    return min(value, 2.0**30) if math.isfinite(value) and value > 0 else 0.0
