"""The model of Glaubitz and Gelb (2024): each coil's image is a vector, and all share edges."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import NDArray

from mmvdist.api import as_method
from mmvdist.arrays import Array, Shape, last_axes, squared
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Result, Stage, State
from mmvdist.methods.convex.l21 import L21
from mmvdist.methods.map.gsbl import GSBL
from mmvdist.methods.map.ias import IAS
from mmvdist.methods.method import Method
from mmvdist.methods.variational.variational import Variational
from mmvdist.mri.coilwise.problem import CoilProblem
from mmvdist.mri.coverage import stays_folded
from mmvdist.mri.data import spikes
from mmvdist.mri.data.slices import Slices
from mmvdist.mri.grid import cropped, to_kspace
from mmvdist.operators.base import Operator
from mmvdist.operators.difference import Difference
from mmvdist.priors.potentials import Laplace
from mmvdist.problem.definition import Problem
from mmvdist.reductions import ABSENT, Sum

# At the true noise level the MAP estimate flattens real anatomy, so it trusts the data more.
DATA_WEIGHT = 1 / 0.03
SCALE = 0.05  # θ stays above about this share of the zero-filled images' mean squared difference
TOLERANCE = 1e-3
STRONGEST_ALIAS = 0.6  # as in `coverage.stays_folded`
TOO_NARROW = (
    "the coil-by-coil model fits anatomy poorly, so its intervals are too narrow: --method auto "
    "gives error bars to rely on"
)


class _ForScans:
    """The stopping rule and the accuracy of the MAP estimates on real scans."""

    def _stopping(self, info: ProblemInfo) -> tuple[float, int]:
        return TOLERANCE, 500

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        # A fixed number of steps. Were it to depend on the residual, rounding errors could change
        # it, and so move edges between runs that differ only in their workers or their units.
        return Accuracy(0.0, 6)


class ScanIAS(_ForScans, IAS, kind="IAS for scans"):
    def _default_vartheta(self, components: int, variance: float) -> float:
        return SCALE * components * variance / 2


class ScanGSBL(_ForScans, GSBL, kind="GSBL for scans"):
    def _default_vartheta(self, components: int, variance: float) -> float:
        return 2 / (SCALE * components * variance)


# The methods that have a name. The first two have settings of their own for real scans.
NAMED: dict[str, Method] = {
    "ias": ScanIAS(data_weight=DATA_WEIGHT),
    "gsbl": ScanGSBL(data_weight=DATA_WEIGHT),
    "l21": L21(),
    "variational": Variational(Laplace()),
}


def posed_by_coil(slices: Slices, method: object) -> tuple[Problem, "Coilwise"]:
    """The problem of the coils' images, and what runs `method`, or the one of that name, on it."""
    if isinstance(method, str) and method not in NAMED:
        names = ", ".join(map(repr, NAMED))
        raise InputError(f"method is 'auto', {names} or a Method, not {method!r}")
    inner = NAMED[method] if isinstance(method, str) else as_method(method)
    coilwise = Coilwise(inner, slices.final, "trajectory" not in slices.scan)
    return inner.pose(cast(Problem, CoilProblem(slices))), coilwise


class OverCoils(NamedTuple):
    """Sums over the coils at each pixel, and the statistics of the method itself."""

    own: State
    power: Sum[NDArray]
    zero_filled: Sum[NDArray | None]  # the power of the zero-filled images
    theta: Sum[NDArray]  # if each coil has its own
    variance: Sum[NDArray | None]  # weighted by each coil's power


class Coilwise(Method, kind="coil by coil"):
    """Runs `method`, puts the measured samples back, and takes the root sum of squares."""

    method: Method
    final: Shape  # the size to which images are cropped
    cartesian: bool

    @property
    def state_version(self) -> int:  # type: ignore[override]
        return self.method.state_version

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return self.method.stages(info)

    def global_step(self, info: ProblemInfo, shared: State, statistics: State) -> Any:
        return self.method.global_step(info, shared, statistics)

    def local_result(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Result:
        result = self.method.local_result(info, group, local, shared)
        x, theta, std = map(result.variables.get, ("x", "theta", "std"))
        if x is None:
            raise InputError(
                f"{self.method._kind} gives no image for each coil: choose another method"
            )
        coils = (x.values / info.x_scale).astype(np.complex64, copy=False)
        back, zero_filled, variance = None, None, None
        if self.cartesian:
            coils = np.asarray(_consistent(group, coils))
            back = np.asarray(group.adjoint_of_data())
            zero_filled = squared(cropped(back, self.final)).sum(0)
        coils = cropped(coils, self.final)
        if std is not None:
            std = std._replace(values=cropped(std.values, self.final))
            variance = np.sum(squared(coils) * (std.values / info.x_scale) ** 2, 0)
            result = result.adding(std=std)
        thetas = ABSENT if theta is None else np.sum(theta.values, 0, float)
        sums = OverCoils(result.statistics, squared(coils).sum(0), zero_filled, thetas, variance)
        result = result.adding(x=x._replace(values=coils * info.x_scale))
        variables = {name: each for name, each in result.variables.items() if name != "x_draws"}
        doubts = tuple(self._doubts(info, group, back))
        return result._replace(variables=variables, statistics=sums, doubts=doubts, residuals=None)

    def _doubts(self, info: ProblemInfo, group: Group, back: NDArray | None) -> Iterator[str]:
        """Each coil's image can fit its data, whatever they are, so residuals would say nothing.

        `back` holds the coils' zero-filled images, if the scan is Cartesian.
        """
        if info.options.std:
            yield TOO_NARROW
        if back is None:
            return
        pattern = np.asarray(group.forward.measured())
        if stays_folded(pattern, STRONGEST_ALIAS):
            yield (
                "the samples are evenly spaced, and without coil sensitivities the image stays "
                "folded: use --method auto"
            )
        kspaces = (to_kspace(coil[None], last_axes(pattern.ndim)) for coil in back)
        if any(spikes.find(kspace, pattern) is not None for kspace in kspaces):
            yield "the k-space has spikes, which stripe the image: --method auto leaves them out"

    def global_result(self, info: ProblemInfo, shared: State, sums: OverCoils) -> Result:
        result = self.method.global_result(info, shared, sums.own).adding(model="coil by coil")
        squares = {"image": sums.power, "zero_filled": sums.zero_filled}
        if sums.variance is not None:
            squares["image_std"] = sums.variance / sums.power.clip(np.finfo(sums.power.dtype).tiny)
        present = {name: each for name, each in squares.items() if each is not None}
        images = {name: np.sqrt(each) * info.x_scale for name, each in present.items()}
        if "theta" in result.variables or sums.theta is not None:
            is_shared = sums.theta is None
            theta = result.variables["theta"].values if is_shared else sums.theta / info.vectors
            theta = 1 / theta if isinstance(self.method, GSBL) else theta
            images["theta_image"] = cropped(_by_pixel(theta, info.shape), self.final)
        outputs = {name: Output(info.signal_dims, each) for name, each in images.items()}
        return result.adding(**outputs)


def _by_pixel(variances: NDArray, shape: Shape) -> NDArray:
    """The sum of the variances of the differences that start at each pixel."""
    total = np.zeros(shape)
    for piece in Difference(shape).split(variances):
        total[tuple(map(slice, piece.shape))] += piece
    return total


def with_samples(sampling: Operator, image: Array, y: Array) -> Array:
    """One coil's `image`, with the samples that were measured replaced by the data `y`."""
    return image + sampling.adjoint(y - sampling.forward(image))


@jax.jit
def _consistent(group: Group, x: Array) -> Array:
    return group.map(lambda sampling, _, image, y: with_samples(sampling, image, y), x, group.y)
