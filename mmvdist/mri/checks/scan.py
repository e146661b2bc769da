"""All checks of a scan's frames, and what the result says of how they were modelled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter

from mmvdist.checks.residuals import Checks
from mmvdist.messages import ProblemInfo, Result
from mmvdist.mri.checks import gaps, lines
from mmvdist.mri.checks.ghosts import ghost_doubts
from mmvdist.mri.checks.halves import half_doubts
from mmvdist.mri.checks.residuals import residual_doubts
from mmvdist.mri.corrections.fit import COILS
from mmvdist.mri.frames import Frames
from mmvdist.mri.physics.sampling import OnGrid
from mmvdist.mri.preparation import Findings
from mmvdist.mri.terms.pose import derivatives

PHASE_DETAIL = 30  # a smooth phase is blurred over this part of the field of view
# The outermost lines are not judged. The maps mix them with lines that the grid has wrapped around,
# or that padding has cut off.
EDGE = 5


@dataclass(frozen=True)
class ScanChecks(Checks):
    findings: Findings

    def verdict(
        self, info: ProblemInfo, group: Frames, signal: NDArray, noise_factor: float | None
    ) -> Result:
        maps, doubts = group.model.maps, self._doubts(info, group, signal, noise_factor or 1.0)
        return Result(doubts=tuple(doubts)).adding(
            model="coil by coil" if maps is None else "sensitivities",
            map_sets=0 if maps is None else len(group.model.own(maps)),
            virtual_coils=group.y.shape[1],
            centre_drift=group.calibration.drift,
            **self.findings.attributes(group.index.tolist()),
        )

    def _doubts(
        self, info: ProblemInfo, frames: Frames, x: NDArray, noise_factor: float
    ) -> Iterator[str]:
        """A text for each way in which the images `x` and the scan contradict the model."""

        def of_first_frame(each: Iterator[Iterator[str]]) -> Iterator[str]:
            for vector, doubts in zip(frames.index, each, strict=False):
                if text := next(doubts, None):
                    yield f"in frame {vector}, {text}" if info.vectors > 1 else text
                    return

        yield from dict.fromkeys(self.findings.doubts)
        samplings, has_maps = frames.model.samplings, frames.model.maps is not None
        patterns = np.stack([each.measured for each in samplings])
        is_on_grid, has_coils = samplings[0].is_on_grid, has_maps and frames.y.shape[1] > 1
        if is_on_grid and not has_coils:
            yield from gaps.folding_doubts(np.any(patterns, axis=0))
        holes = (self.findings.holes[vector] for vector in frames.index)
        yield from of_first_frame(gaps.centre_doubts(hole, has_coils) for hole in holes)
        if not has_maps:  # each coil's image fits its data, whatever they are
            return
        fit = frames.model.forward(x)
        yield from gaps.maps_doubts(info, frames, x, np.any(patterns, axis=0))
        if is_on_grid:
            yield from gaps.divergence_doubts(frames, x, fit, patterns)
        yield from residual_doubts(info, frames, fit, patterns, noise_factor, is_on_grid)
        yield from of_first_frame(
            self._line_doubts(frames, place, fit[place], x[place], info.vectors > 1)
            for place in range(len(x))
        )
        yield from ghost_doubts(np.stack([frames.model.own(stack) for stack in x]))

    def _line_doubts(
        self, frames: Frames, place: int, fit: NDArray, stack: NDArray, is_series: bool
    ) -> Iterator[str]:
        """Judge one frame by its lines or readouts, if it has any."""
        sampling, y = frames.model.samplings[place], frames.y[place]
        if not isinstance(sampling, OnGrid):
            names = [f"shot {number}" for number in range(y.shape[1])]
            along = np.linspace(-0.5, 0.5, y.shape[2])
            yield from lines.agreement_doubts(names, lines.OFF_GRID, along, y, fit)
            if len(sampling.shape) == 2:
                turned = derivatives(stack, self.findings.pixel)[2]
                yield from lines.turn_doubts(frames.model.forward_of(place, turned), y - fit)
        elif len(sampling.shape) == 2 and sampling.line_axis is not None:
            image, data = _dephased(stack[0]) if is_series else stack[0], [y[:COILS], fit[:COILS]]
            if (sets := len(frames.model.own(stack))) > 1:
                first_set = np.concatenate([stack[:1], 0 * stack[1:sets], stack[sets:]])
                few_coils = replace(frames.model, maps=np.asarray(frames.model.maps)[:, :COILS])
                data.append(few_coils.forward_of(place, first_set))
            # Nothing tells along which axis the lines of a full scan run.
            is_open = sampling.is_complete and sampling.shots is None
            for axis in (1, 0) if is_open else (sampling.line_axis % 2,):
                yield from _grid_line_doubts(sampling, axis, data, image, self.findings.pixel)


def _grid_line_doubts(
    sampling: OnGrid, axis: int, data: list[NDArray], image: NDArray, pixel: tuple[float, ...]
) -> Iterator[str]:
    """Judge the lines that run along `axis`. `data` are those of `lines.agreement_doubts`."""
    size = sampling.shape[1 - axis]
    offsets = np.arange(size) - size // 2
    offsets = offsets[~np.asarray(sampling.padding.all(axis))[offsets]]
    is_inside = (offsets >= offsets[0] + EDGE) & (offsets <= offsets[-1] - EDGE)
    is_measured = np.asarray(sampling.measured.any(axis))[offsets]
    offsets, is_inside = offsets[is_measured], is_inside[is_measured]

    def by_line(data: NDArray) -> NDArray:
        if sampling.readout not in (None, axis - 2):
            data = fft.fft(data, axis=sampling.readout, norm="ortho")
        data = np.moveaxis(data.take(offsets, 2 - axis), 1 + axis, 2)
        data = fft.fft(data, norm="ortho") if sampling.readout == axis - 2 else data
        return fft.fftshift(data, -1)

    y, *fits = map(by_line, data)
    yield from lines.order_doubts(y, offsets, size)
    pixel = pixel if axis else pixel[::-1]
    yield from half_doubts(np.moveaxis(image, axis, 1), offsets, pixel)
    names = [f"line {offset:+d} from the centre" for offset in offsets[is_inside]]
    along = fft.fftshift(fft.fftfreq(sampling.shape[axis]))
    limits = lines.ON_GRID if len(y) > 1 else lines.ONE_COIL
    yield from lines.agreement_doubts(names, limits, along, *(a[:, is_inside] for a in (y, *fits)))


def _dephased(image: NDArray) -> NDArray:
    """A frame without its smooth phase. The maps hold only that of the whole series."""
    smooth = gaussian_filter(image, np.divide(image.shape, PHASE_DETAIL), mode="wrap")
    return image * np.exp(-1j * np.angle(smooth))
