"""The few settings that we need from the protocol of a Siemens measurement."""

import re

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.echo_times import field_strength
from mmvdist.io.raw.readouts import Encoding, Trapezoid

READOUT_OVERSAMPLING = 2.0  # unless the protocol says otherwise
NOISE_BANDWIDTH = 0.793  # of the receiver's filter, as Siemens' ISMRMRD headers state it
TICK = 2.5  # ms, the unit of a readout's time stamp
NOISE_DWELL = 5.0  # µs, the length of a noise sample from XA on
NOISE_READOUT = 7.68e3  # µs, the length of a whole noise line before XA
CARTESIAN = 1  # ucTrajectory
SINE = 4  # alRegridMode
CALIBRATION = {2: "embedded", 4: "separate", 8: "separate", 0x100: "separate"}  # ucRefScanMode
CALIBRATION |= {0x20: "interleaved", 0x40: "interleaved"}
NUMBER = rb"(0x[0-9a-fA-F]{1,8}|-?\d{1,12}(?:\.\d{0,20})?(?:[eE][-+]?\d{1,2})?)"


class Protocol:
    """The protocol's text. Settings are looked up by name, so no patient field is ever parsed."""

    def __init__(self, text: bytes) -> None:
        self.text = text

    def _found(self, pattern: bytes) -> float:
        """The first positive number after `pattern`, or 0: protocols leave out their zeros."""
        for match in re.finditer(pattern + NUMBER, self.text):
            word = match[1].decode()
            if (value := int(word, 16) if "x" in word else float(word)) > 0:
                return min(value, 2.0**30)
        return 0.0

    def setting(self, name: str) -> float:
        """A line `name = value` of the ASCCONV block."""
        return self._found(re.escape(f"\n{name}".encode()) + rb"[ \t]*=[ \t]*")

    def derived(self, name: str) -> float:
        """A parameter `<ParamLong."name"> { value }` of the XProtocol."""
        return self._found(rb'\."' + name.encode() + rb'">\s*\{\s*(?:<Precision>\s*\d+\s+)?')

    @property
    def dwell(self) -> float:
        """In µs."""
        return self.setting("sRXSPEC.alDwellTime[0]") / 1e3

    def echo_times(self) -> tuple[float, ...]:
        """In ms. A protocol keeps those of echoes that are switched off, too."""
        lines = re.findall(rb"\nalTE\[(\d{1,3})\][ \t]*=[ \t]*(\d{1,9})", self.text)
        times = {int(number): int(time) / 1e3 for number, time in reversed(lines)}
        return tuple(times.get(number, 0.0) for number in range(len(times)))

    def noise_dwell(self, samples: NDArray) -> NDArray:
        """The dwell times of the noise lines within a scan, from their numbers of `samples`."""
        is_xa = re.search(rb"syngo MR XA|NXVA\d", self.text)
        return np.full(samples.shape, NOISE_DWELL) if is_xa else NOISE_READOUT / samples.clip(1)

    def trapezoid(self) -> Trapezoid | None:
        """The readout gradient, if its ramps are sampled."""
        if (mode := self.derived("alRegridMode")) <= 1:
            return None
        names = ("RampupTime", "FlattopTime", "RampdownTime", "DelaySamplesTime")
        up, flat, down, delay = (self.derived(f"alRegrid{name}") for name in names)
        return Trapezoid(up, flat, down, delay, self.derived("aflRegridADCDuration"), mode == SINE)

    def encoding(self) -> Encoding:
        names = ("dThickness", "dPhaseFOV", "dReadoutFOV")
        thickness, phase, read = (self.setting(f"sSliceArray.asSlice[0].{name}") for name in names)
        counts = ("lPartitions", "lPhaseEncodingLines", "lBaseResolution", "lImagesPerSlab")
        partitions, lines, base, images = (self.setting(f"sKSpace.{name}") for name in counts)
        if self.setting("sKSpace.ucDimension") != 4:  # 4 marks a 3D scan
            partitions = images = 1
        more_z = self.setting("sKSpace.dSliceOversamplingForDialog")
        more_y = self.setting("sKSpace.dPhaseOversamplingForDialog")
        more_y = more_y or self.derived("phaseOversampling")
        times_x = self.derived("flReadoutOSFactor") or READOUT_OVERSAMPLING
        signed = re.search(rb'"tSequenceVariant">\s*\{\s*"([0-9a-f]{32})"', self.text)
        return Encoding(
            matrix=(partitions, lines, base * times_x),
            fov=(thickness * (1 + more_z), phase * (1 + more_y), read * times_x),
            recon_matrix=(images, round(base * phase / read) if read else 0, base),
            recon_fov=(thickness, phase, read),
            cartesian=self.setting("sKSpace.ucTrajectory") in (0, CARTESIAN),
            calibration=CALIBRATION.get(int(self.setting("sPat.ucRefScanMode"))),
            noise_bandwidth=NOISE_BANDWIDTH,
            least_coverage=0.9,
            echo_spacing=self.derived("lEchoSpacing") or self.setting("sFastImaging.lEchoSpacing"),
            echo_times=self.echo_times(),
            field_strength=field_strength(
                self.setting("sProtConsistencyInfo.flNominalB0"),
                self.setting("sTXSPEC.asNucleusInfo[0].lFrequency"),
            ),
            trapezoid=self.trapezoid(),
            multiband=self.setting("sSliceAcceleration.lMultiBandFactor") > 1,
            siemens=True,
            signature=signed[1].decode() if signed else "",
            pulseq=bool(
                re.search(rb"tSequenceFileName[^\n]{0,200}pulseq", self.text, re.IGNORECASE)
            ),
        )
