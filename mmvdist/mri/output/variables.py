"""The variables of a scan's result, which the worker of an image makes from its solution."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape
from mmvdist.messages import ERROR_DRAW, VECTOR, Output, ProblemInfo
from mmvdist.mri.calibration.sensitivities import complex_image, maps_of_images
from mmvdist.mri.data.maps import SET
from mmvdist.mri.frames import Frames
from mmvdist.mri.grid import cropped
from mmvdist.mri.output.combine import Combination, root_sum_of_squares
from mmvdist.outputs import Outputs, Variables
from mmvdist.uncertainty.spread import KEPT_DRAWS, Spread, decorrelated

SERIES_DRAWS = 8  # fewer than for one image, since each takes far longer


@dataclass(frozen=True)
class ScanOutputs(Outputs):
    dims: tuple[str, ...]  # an image's; one may be a batch dimension
    final: Shape  # the size to which it is cropped
    joint: bool  # whether the result has a dimension for the vectors
    least_sets: int  # in `maps`, which has one shape for a whole batch
    shots: int  # the same for the variables that have a value for each shot
    transposed: bool = False  # x has its last two axes swapped
    maps: NDArray | None = None  # (set, coil, *grid) of the real coils; None if the model has none

    def on_grid(self, info: ProblemInfo, dims: tuple[str, ...], values: NDArray) -> Output:
        return self._on_grid(dims, values)

    def _on_grid(self, dims: tuple[str, ...], values: NDArray) -> Output:
        values = cropped(values.swapaxes(-1, -2) if self.transposed else values, self.final)
        if dims[:1] == (VECTOR,) and not self.joint:
            dims, values = dims[1:], values[0]
        return Output((*dims, *self.dims), values)

    def of_estimate(
        self,
        info: ProblemInfo,
        group: Frames,
        signal: NDArray,
        noise_factor: float | None,
        spread: Spread | None,
    ) -> Variables:
        count = SERIES_DRAWS if self.joint else KEPT_DRAWS
        deviations = [draw.reshape(signal.shape) for draw in spread.draws(count)] if spread else []
        maps, each = self.maps, []
        for place, frame in enumerate(Combination.of_each(group, signal, noise_factor or 1.0)):
            maps = maps_of_images(frame.coils) if maps is None else maps
            images = {"image": frame.image(), "x": frame.coils}
            if frame.zero_filled is not None:
                images["zero_filled"] = root_sum_of_squares(frame.zero_filled)
            if deviations:
                random = np.random.default_rng((info.entry, int(group.index[place])))
                own = decorrelated(info.entry, [deviation[place] for deviation in deviations])
                images |= _error_bars(frame, own, random)
            each.append(images | {"image_complex": complex_image(maps, frame.coils)})
        variables = {}
        for name in each[0]:
            values = np.stack([images[name] for images in each]) * info.x_scale
            own_dims = {"x": ("coil",), "image_draws": (ERROR_DRAW,)}.get(name, ())
            variables[name] = self.on_grid(info, (VECTOR, *own_dims), values)
        if maps is not None and group.index[0] == 0:
            empty = np.zeros((max(self.least_sets - len(maps), 0), *maps.shape[1:]), maps.dtype)
            variables["maps"] = self.on_grid(info, (SET, "coil"), np.concatenate([maps, empty]))
        return variables | self.of_operator(group)

    def of_operator(self, group: Frames) -> Variables:
        """The terms' values. They are NaN for a frame that lacks the term, or lacks the shot."""
        tables: dict[str, NDArray] = {}
        for place, corrected in group.corrections.items():
            for name, values in corrected.variables(self.transposed, self.shots).items():
                if name not in tables:
                    shape = (len(group.index), *np.shape(values))
                    tables[name] = np.full(shape, np.nan, np.result_type(values, "f4"))
                tables[name][place] = values
        return {name: self._of_shots(table) for name, table in tables.items()}

    def _of_shots(self, table: NDArray) -> Output:
        """The output for a `table` of (vector,), (vector, shot) or (vector, shot, *grid)."""
        dims = (VECTOR, "shot")[: table.ndim]
        if table.ndim > len(dims):
            return self._on_grid(dims, table)
        return Output(dims, table) if self.joint else Output(dims[1:], table[0])

    def of_draw(
        self,
        info: ProblemInfo,
        group: Frames,
        signal: NDArray,
        noise_factor: float,
        random: np.random.Generator | None,
    ) -> Variables:
        frames = Combination.of_each(group, signal, noise_factor)
        random = np.random.default_rng(random)
        drawn = [one.drawn_image(one.coils + one.term_error(random), random) for one in frames]
        images = np.array(drawn, float)
        return {"image": self.on_grid(info, (VECTOR,), images * info.x_scale)}


def _error_bars(
    frame: Combination, deviations: list[NDArray], random: np.random.Generator
) -> dict[str, NDArray]:
    """`image_std` and `image_draws`, from posterior `deviations` of the frame's solution."""
    changes, draws = [], []
    for deviation in deviations:
        more = frame.term_error(random)
        changes.append(frame.changes(deviation, more))
        draws.append(frame.drawn_image(frame.coils + frame.completion(deviation) + more, random))
    return {"image_std": frame.error_bar(np.stack(changes)), "image_draws": np.stack(draws)}
