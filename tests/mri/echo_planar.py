"""Small raw files of EPI, of several shots and of simultaneous slices, by a plain DFT."""

from dataclasses import dataclass

import numpy as np

from tests.io import samples
from tests.mri import phantoms

SIZE = 48
STEPS = np.arange(SIZE) - SIZE // 2
REFERENCE, REVERSED, NAVIGATOR = 20, 22, 24  # ISMRMRD's flags
LATE, PHASE = 0.7, 0.4  # of reversed lines, in samples and in radians
SPACING_US = 500
RAMPS = {"rampUpTime": 150, "flatTopTime": 200, "rampDownTime": 150, "acqDelayTime": 20}


def coil_images(coils=8, height=0):
    """Of a head with room around it. Another `height` has another head, and other sensitivities."""
    head = np.pad(phantoms.head((SIZE - 10, SIZE - 6), 0.4 * height), ((5, 5), (3, 3)))
    turns = np.exp(2j * np.pi * height * np.arange(coils) / 3)[:, None, None]
    return phantoms.sensitivities((SIZE, SIZE), coils) * turns * np.flip(head, [0] * (height % 2))


def on_ramps():
    """The places of 2 · SIZE samples under `RAMPS`. Their stretch of the gradient spans SIZE."""
    times = np.linspace(0, 500, 5001)
    areas = np.minimum(np.minimum(times, 500 - times), 150).cumsum()
    areas -= areas[-1] / 2
    middles = 20 + 460 * (np.arange(2 * SIZE) + 0.5) / (2 * SIZE)
    return np.interp(middles, times, areas) * SIZE / (2 * np.interp(480, times, areas))


@dataclass
class Scanner:
    """Collects readouts for `samples.write_ismrmrd`. Images are (coil, row, column)."""

    has_ghost: bool = True
    has_ramps: bool = False
    noise: float = 0.002

    def __post_init__(self):
        self.readouts, self.random = [], np.random.default_rng(0)

    def line(self, slices, ky, is_reversed=False, flags=(), shifts=(0,), **counters):
        kx = on_ramps() if self.has_ramps else STEPS
        kx = kx[::-1] - LATE if is_reversed else kx
        pairs = zip(slices, np.exp(-2j * np.pi * ky * np.array(shifts)), strict=True)
        data = sum(turn * samples.at_places(images, ky, kx) for images, turn in pairs)
        data = data * np.exp(1j * PHASE * is_reversed)
        data += self.noise * self.random.standard_normal((*data.shape, 2)) @ [1, 1j]
        flags = [*flags, *[REVERSED] * is_reversed]
        self.readouts.append({"data": data, "line": ky + SIZE // 2, "flags": flags, **counters})

    def reference(self, images, is_epi=False, **counters):
        for ky in range(-8, 8):
            self.line([images], ky, is_epi and ky % 2 == 1, [REFERENCE], **counters)
        return self

    def navigators(self, *slices, **counters):
        for is_reversed in (True, False, True):
            self.line(slices, 0, is_reversed, [NAVIGATOR], [0] * len(slices), **counters)
        return self

    def train(self, *slices, lines=STEPS, field=0, **more):
        for echo, ky in enumerate(lines):
            turn = np.exp(-2e-6j * np.pi * field * SPACING_US * (echo - len(lines) // 2))
            is_reversed = self.has_ghost and echo % 2 == 1
            self.line([images * turn for images in slices], ky, is_reversed, **more)
        return self

    def write(self, folder, name="scan.h5"):
        times = RAMPS if self.has_ramps else {"echoSpacing": SPACING_US}
        entry = "<userParameterLong><name>{}</name><value>{}</value></userParameterLong>".format
        described = "".join(entry(*pair) for pair in times.items())
        more = f"<trajectoryDescription>{described}</trajectoryDescription>"
        kind = "epi" if self.has_ghost else "cartesian"
        xml = samples.header(samples.encoding((SIZE, SIZE, 1), trajectory=kind, more=more))
        samples.write_ismrmrd(folder / name, xml, self.readouts)
        return folder / name

    def as_siemens(self, folder, name="scan.dat"):
        """With segments that follow the direction, as Siemens' own sequence has them."""
        names = {"RampupTime": "rampUpTime", "FlattopTime": "flatTopTime"}
        names |= {"RampdownTime": "rampDownTime", "DelaySamplesTime": "acqDelayTime"}
        times = {"Mode": 2} | {theirs: RAMPS[ours] for theirs, ours in names.items()}
        text = "".join(f'<ParamLong."alRegrid{key}"> {{ {n} 0 }}' for key, n in times.items())
        flags = {22: ["REFLECT"], 24: ["PHASCOR", "RTFEEDBACK"]}
        readouts = [
            readout
            | {"flags": [word for flag in readout["flags"] for word in flags[flag]]}
            | {"Seg": int(22 in readout["flags"]), "CenterLin": SIZE // 2}
            for readout in self.readouts
        ]
        protocol = samples.protocol((SIZE, 2 * SIZE)) + text.encode()
        samples.write_twix(folder / name, [(protocol, readouts)])
        return folder / name


def error(result, images):
    """That of the result's image within the object."""
    truth = phantoms.rss(images)
    return phantoms.error(result["image"].values[truth > 0], truth[truth > 0])
