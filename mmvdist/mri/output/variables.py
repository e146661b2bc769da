"""The variables of a scan's result, which the worker of an image makes from its solution."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape, random_signs
from mmvdist.messages import ERROR_DRAW, VECTOR, Output, ProblemInfo
from mmvdist.mri.calibration.sensitivities import maps_of_images
from mmvdist.mri.data.maps import SET
from mmvdist.mri.frames import Frames
from mmvdist.mri.grid import cropped
from mmvdist.mri.output.combine import Combination, root_sum_of_squares
from mmvdist.outputs import Error, Outputs, Variables
from mmvdist.uncertainty.neighbours import first_plane
from mmvdist.uncertainty.spread import KEPT_DRAWS, Spread, shuffle

SERIES_DRAWS = 8  # fewer than for one image, since each takes far longer


@dataclass(frozen=True)
class ScanOutputs(Outputs):
    dims: tuple[str, ...]  # an image's; one may be a batch dimension
    final: Shape  # the size to which it is cropped
    joint: bool  # whether the result has a dimension for the vectors
    least_sets: int  # 1 or 2, in `maps`, which has one shape while a batch is written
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
        usual = SERIES_DRAWS if self.joint else KEPT_DRAWS
        kept = info.options.draws or usual
        draws = _shuffled_draws(info, group, spread, max(kept, usual)) if spread else []
        frames = Combination.of_each(group, signal, noise_factor or 1.0)
        maps, each = self.maps, []
        for place, frame in enumerate(frames):
            maps = self._maps_for(frame) if maps is None else maps
            images = {"image": frame.image(), "x": frame.coils}
            images["image_complex"] = frame.complex_image(maps)
            if frame.zero_filled is not None:
                images["zero_filled"] = root_sum_of_squares(frame.zero_filled)
            if draws:
                random = np.random.default_rng((info.entry, int(group.index[place])))
                images |= _error_bars(frame, maps, draws, kept, random)
            each.append(images)
        variables = {}
        for name in each[0]:
            values = np.stack([images[name] for images in each])
            values *= info.x_scale
            own_dims = (ERROR_DRAW,) if name.endswith("_draws") else ("coil",) * (name == "x")
            variables[name] = self.on_grid(info, (VECTOR, *own_dims), values)
        if maps is not None and group.index[0] == 0:
            if len(maps) < self.least_sets:
                maps = np.concatenate([maps, np.zeros_like(maps)])
            variables["maps"] = self.on_grid(info, (SET, "coil"), maps)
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

    def beside_draws(
        self,
        info: ProblemInfo,
        group: Frames,
        signal: NDArray,
        noise_factor: float,
        error: Error | None = None,
    ) -> Variables:
        frames = list(Combination.of_each(group, signal, noise_factor))
        maps = self._maps_for(frames[0])
        if error is None:
            images = [frame.complex_image(maps) for frame in frames]
        else:
            white = error.white((2, *group.y.shape)).swapaxes(0, 1)
            images = [
                frame.complex_draw(maps, deviation, noise, frame.term_error(error.random))
                for frame, deviation, noise in zip(frames, error.deviation, white, strict=True)
            ]
        return {"image_complex": self.on_grid(info, (VECTOR,), np.stack(images) * info.x_scale)}

    def _maps_for(self, first: Combination) -> NDArray:
        return maps_of_images(first.coils) if self.maps is None else self.maps


def _shuffled_draws(
    info: ProblemInfo, group: Frames, spread: Spread, count: int
) -> list[tuple[NDArray, NDArray]]:
    """The deviation of each, and the noise in it as (vector, part, coil, *sampled).

    The planes of a volume get one order, so that their draws stay alike.
    """
    deviations, draws = list(spread.draws(count)), []
    unrelated = partial(random_signs, np.random.default_rng((info.entry, int(group.index[0]), 1)))
    for number, sign in shuffle(first_plane(info.entry, group.neighbours), count):
        white = (spread.noise(number) if spread.noise else unrelated)((2, *group.y.shape))
        deviation = deviations[number].reshape(len(group.y), -1, *group.model.samplings[0].shape)
        draws.append((sign * deviation, sign * white.swapaxes(0, 1)))
    return draws


def _error_bars(
    frame: Combination,
    maps: NDArray,
    draws: list[tuple[NDArray, NDArray]],
    kept: int,
    random: np.random.Generator,
) -> dict[str, NDArray]:
    """`image_std` from all `draws`, and the first `kept` of them as images."""
    changes, magnitudes, with_phase = [], [], []
    for deviations, white in draws:
        deviation, more = deviations[frame.place], frame.term_error(random)
        changes.append(frame.changes(deviation, more))
        coils = frame.coils + frame.completion(deviation) + more
        magnitudes.append(frame.drawn_image(coils, random))
        with_phase.append(frame.complex_draw(maps, deviation, white[frame.place], more))
    return {
        "image_std": frame.error_bar(np.stack(changes)),
        "image_draws": np.stack(magnitudes[:kept]),
        "image_complex_draws": np.stack(with_phase[:kept]),
    }
