"""The presenter of a scan, which turns a solution into the variables of the result."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from mmvdist.linalg import Group
from mmvdist.methods.presenter import KEPT_DRAWS, Presenter, Split, decorrelated
from mmvdist.mri import folds
from mmvdist.mri.data.maps import SET
from mmvdist.mri.encoding import PerCoil, encoding
from mmvdist.mri.grid import cropped
from mmvdist.mri.output import checks, combine
from mmvdist.mri.output.complex_image import complex_image, maps_of_images
from mmvdist.operators.base import Shape, squared
from mmvdist.problem.batch import ERROR_DRAW, VECTOR
from mmvdist.protocol import Output, ProblemInfo, Result

SERIES_DRAWS = 8  # fewer than for one image, since each takes far longer
FOREGROUND = 0.1  # the least magnitude of a foreground pixel, over the 99th percentile


class Imager(Presenter):
    """Turns the x of one image into the variables of a scan's result, on the image's worker."""

    dims: tuple[str, ...] = eqx.field(static=True)  # an image's; one may be a batch dimension
    final: Shape = eqx.field(static=True)  # the size to which it is cropped
    joint: bool = eqx.field(static=True)  # whether the result has a dimension for the vectors
    least_sets: int = eqx.field(static=True)  # in `maps`, which has one shape for a whole batch
    transposed: bool = eqx.field(static=True, default=False)  # x has its last two axes swapped
    unmixing: Any = None  # (coil, virtual)
    zero_filled: Any = None  # (vector, coil, *grid) in the data's units; None off the grid
    padding: Any = None  # (*grid) in `fftn` order: the zeros around k-space, which stay zeros
    maps: Any = None  # (set, coil, *grid) of the real coils; None if the model has none
    drift: Any = None  # `Calibration.drift`
    scanned_noise: Any = None  # `Calibration.scanned_noise`
    spikes: Any = 0  # how many samples were left out as spikes

    def needs_x(self, group: Group) -> bool:
        return self.zero_filled is None or not np.asarray(combine.settled_samples(group)).all()

    def on_grid(self, info: ProblemInfo, dims: tuple[str, ...], values: Any) -> Output:
        values = np.asarray(values)
        values = cropped(values.swapaxes(-1, -2) if self.transposed else values, self.final)
        if dims[:1] == (VECTOR,) and not self.joint:
            dims, values = dims[1:], values[0]
        return Output((*dims, *self.dims), values)

    def attributes(self, group: Group) -> dict[str, Any]:
        forward = encoding(group)
        sets = 0 if isinstance(forward, PerCoil) else forward.in_shape[0]
        model = "sensitivities" if sets else "coil by coil"
        found = {"model": model, "map_sets": sets, "virtual_coils": forward.out_shape[0]}
        if self.spikes:
            found["spikes"] = int(self.spikes)
        if self.drift is not None:
            found["centre_drift"] = float(self.drift)
        return found

    def result(
        self, info: ProblemInfo, group: Group, x: Any, noise_factor: float | None, spread: Any
    ) -> Result:
        verdict = self.check(info, group, x, noise_factor)
        x, singles = x.reshape(group.count, -1, *group.shape), self._singles(group)
        each = [_images_of(info, *pair, noise_factor) for pair in zip(singles, x, strict=True)]
        if spread:
            draws = spread.draws(SERIES_DRAWS if self.joint else KEPT_DRAWS)
            by_vector = np.stack([draw.reshape(x.shape) for draw in draws], 1)
            for one, single, deviations in zip(each, singles, by_vector, strict=True):
                one |= _error_bars(info, single, one["x"], noise_factor, list(deviations))
        maps = maps_of_images(np.asarray(each[0]["x"])) if self.maps is None else self.maps
        maps, variables = np.asarray(maps), {}
        for one in each:
            one["image_complex"] = complex_image(maps, np.asarray(one["x"]))
        for name in each[0]:
            values = np.stack([one[name] for one in each]) * info.x_scale
            own_dims = {"x": ("coil",), "image_draws": (ERROR_DRAW,)}.get(name, ())
            variables[name] = self.on_grid(info, (VECTOR, *own_dims), values)
        if np.asarray(group.index)[0] == 0:
            empty = np.zeros((max(self.least_sets - len(maps), 0), *maps.shape[1:]), maps.dtype)
            variables["maps"] = self.on_grid(info, (SET, "coil"), np.concatenate([maps, empty]))
        return verdict._replace(variables=variables)

    def draw(
        self, info: ProblemInfo, group: Group, x: Any, noise_factor: float, randoms: list[Any]
    ) -> dict[str, Output]:
        x, images = x.reshape(group.count, -1, *group.shape), []
        for single, own, random in zip(self._singles(group), x, randoms, strict=True):
            coils, _ = combine.coils_and_image(single, own, info.x_scale, noise_factor)
            white = _white_noise(group, random)
            images.append(combine.drawn_image(single, coils, 0 * own, noise_factor, white))
        return {"image": self.on_grid(info, (VECTOR,), np.array(images, float) * info.x_scale)}

    def check(self, info: ProblemInfo, group: Group, x: Any, noise_factor: float | None) -> Result:
        doubts = checks.doubts(info, group, x, noise_factor)
        return Result(attributes=self.attributes(group), doubts=doubts)

    def split(self, group: Group, fold: int) -> Split:
        return folds.split(group, fold)

    def visible(self, group: Group, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The first-order effect of `change` on the image's magnitude, and 0 in the background."""
        x, change = (each.reshape(group.count, -1, *group.shape) for each in (x, change))
        size = np.sqrt(squared(x).sum(1))
        is_bright = size > FOREGROUND * np.percentile(size, 99)
        return np.sum(x.conj() * change, 1).real / np.where(is_bright, size, np.inf)

    def _singles(self, group: Group) -> list[Group]:
        """A group of one for each vector, with its own zero-filled images."""
        if group.count == 1:
            return [group]

        def presenter(place: int) -> "Imager":
            own = None if self.zero_filled is None else self.zero_filled[place : place + 1]
            return replace(self, zero_filled=own)

        group = replace(group, joint=None)
        return [replace(group.single(n), presenter=presenter(n)) for n in range(group.count)]


def _images_of(info: ProblemInfo, group: Group, x: Any, noise_factor: Any) -> dict[str, Any]:
    """The variables of a group of one, in working units."""
    coils, image = combine.coils_and_image(group, x, info.x_scale, noise_factor)
    images = {"image": image, "x": coils}
    if (zero_filled := group.presenter.zero_filled) is not None:
        images["zero_filled"] = combine.root_sum_of_squares(
            np.asarray(zero_filled)[0] / info.x_scale
        )
    return images


def _error_bars(
    info: ProblemInfo, group: Group, coils: Array, noise_factor: Any, deviations: list[np.ndarray]
) -> dict[str, Any]:
    """`image_std` and `image_draws` of a group of one, from posterior `deviations` of its x."""
    changes = [np.asarray(combine.squared_change(group, coils, one)) for one in deviations]
    random = np.random.default_rng((info.entry, int(group.index[0])))
    draws = [
        combine.drawn_image(group, coils, one, noise_factor, _white_noise(group, random))
        for one in decorrelated(info, deviations)
    ]
    std = combine.error_bar(group, np.mean(changes, 0), coils, noise_factor)
    return {"image_std": std, "image_draws": np.stack(draws)}


def _white_noise(group: Group, random: np.random.Generator) -> np.ndarray:
    """The real and the imaginary part of standard noise on the images of the virtual coils."""
    return random.standard_normal((2, group.y.shape[1], *group.shape), np.float32)
