"""`ImageEvidence` and `SeriesEvidence`, with their arithmetic done by this package."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import threads
from mmvdist.linalg import Accuracy, Group, variances
from mmvdist.linalg.group import HostOnly
from mmvdist.methods.cpu import image_equations, series_prior
from mmvdist.methods.cpu.encoding import Encoding, inner_product
from mmvdist.methods.cpu.equations import (
    Equations,
    Probe,
    Solution,
    from_group_order,
    to_group_order,
)
from mmvdist.methods.cpu.image_equations import ImageEquations
from mmvdist.methods.cpu.series_equations import SeriesEquations, probe_rows
from mmvdist.methods.evidence.expectation import Moments
from mmvdist.methods.image_evidence import DRAW_ACCURACY, ImageEvidence, Local, Shared, Statistics
from mmvdist.methods.series_evidence import SeriesEvidence
from mmvdist.priors import image
from mmvdist.priors.local_covariance import Levels
from mmvdist.protocol import ProblemInfo, Reply
from mmvdist.uncertainty.spread import Spread


class Prepared(NamedTuple):
    """What a group computes once and keeps in `on_cpu`."""

    encoding: Encoding
    probe: Probe


class ImageOnCpu(ImageEvidence, kind="ImageEvidence"):
    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        group, encoding = image.in_framelet(group), Encoding(group)
        # As in JAX, a fold keeps the spectrum of the whole scan. It sets where its draws stop.
        if group.forward.inner_spectrum is None:  # type: ignore[attr-defined]
            group = image.with_spectrum(group, np.broadcast_to(encoding.spectrum(), group.shape))
        return _prepared(group, encoding, group.rows)

    def _start(self, info: ProblemInfo, group: Group) -> tuple[Any, None]:
        return to_group_order(_encoding(group).back_projection(), group.shape), None

    def _guess(self, group: Group, x: Any) -> tuple[Any, Any]:
        return image_equations.guess(from_group_order(x), group.shape)

    def _weights(self, info: ProblemInfo, energy: Any, variance: Any, gradients: Any) -> Any:
        sums = energy, variance, gradients
        return image_equations.learn_weights(*sums, info.group_vectors, self._floor(info))

    def _step(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        equations = _image_equations(group, shared.weights, shared)

        def solve(solver: Any) -> tuple[Solution, NDArray, float]:
            solution = solver()
            return solution, *equations.energies(solution)

        solvers = _solvers(equations, group, local, self._momentum(info), self._accuracy(info))
        (mean, energy, mean_fit), (draw, variance, draw_fit) = threads.each(solve, solvers)
        local, moments = _outcome(group, local, mean, draw, mean_fit, draw_fit)
        moments = moments._replace(energy=energy, variance=variance)
        return local, Statistics(moments, image_equations.gradients_of(mean.x, group.shape))

    def _spread(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Spread:
        equations = _image_equations(group, shared.weights / image.GAIN, shared)
        return CpuSpread(group, equations, shared.noise_factor, self._widening(shared))


class SeriesOnCpu(SeriesEvidence, kind="ImageEvidence"):
    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        encoding = Encoding(group)
        return _prepared(image.in_framelet(group), encoding, probe_rows(encoding))

    def _start(self, info: ProblemInfo, group: Group) -> tuple[Any, None]:
        return to_group_order(_encoding(group).back_projection(), group.shape), None

    def _step_under(
        self, info: ProblemInfo, group: Group, local: Local, levels: Levels, noise_factor: float
    ) -> tuple[Local, Moments]:
        encoding, equations = (
            _encoding(group),
            _series_equations(group, local, levels, noise_factor),
        )
        solvers = _solvers(equations, group, local, self._momentum(info), self._accuracy(info))
        mean, draw = (solver() for solver in solvers)
        mean_fit, draw_fit = (inner_product(one.x, encoding.gram(one.x)) for one in (mean, draw))
        return _outcome(group, local, mean, draw, mean_fit, draw_fit)

    def _spread(self, info: ProblemInfo, group: Group, local: Local, shared: Any) -> Spread:
        levels = Levels(self._floor(info), easing=1 / image.GAIN)
        equations = _series_equations(group, local, levels, shared.noise_factor)
        return CpuSpread(group, equations, shared.noise_factor, self._widening(shared))

    def _theta(self, info: ProblemInfo, group: Group, local: Local) -> Any:
        x, draw = from_group_order(local.x), from_group_order(local.draws[:, 0])
        return series_prior.theta(x, draw, group.shape[1], Levels(self._floor(info)))


class CpuSpread(Spread):
    """The draws behind the error bars, solved by this package's `Equations`."""

    def __init__(self, group: Group, equations: Equations, noise_factor: float, widening: Any):
        super().__init__(group, None, noise_factor, DRAW_ACCURACY, widening)
        self.equations = equations  # they hold the weights

    def deviation(self, number: int) -> Any:
        encoding, first_probe = self.group.on_cpu.value
        probe = _probe(self.group, encoding, 1 + number, first_probe.rows.shape[1:])
        draw = self.equations.draw(probe, np.zeros_like(probe.back), self.accuracy)
        self.residual = max(draw.residual, self.residual)
        return to_group_order(draw.x, self.group.shape)


def _prepared(group: Group, encoding: Encoding, rows: tuple[int, ...]) -> Group:
    return replace(group, on_cpu=HostOnly(Prepared(encoding, _probe(group, encoding, 0, rows))))


def _encoding(group: Group) -> Encoding:
    return group.on_cpu.value.encoding


def _probe(group: Group, encoding: Encoding, number: int, rows: tuple[int, ...]) -> Probe:
    """As `variances.random_probes`, where each vector's rows have that shape."""
    data = variances.random_signs(group.index, [number], 0, (2, *group.y.shape[1:]))[:, 0]
    on_data = np.empty(group.y.shape, np.complex64)
    on_data.real, on_data.imag = data[:, 0], data[:, 1]
    on_rows = variances.random_signs(group.index, [number], 1, rows)[:, 0]
    return Probe(encoding.adjoint(on_data), on_rows)


def _image_equations(group: Any, weights: NDArray, shared: Shared) -> ImageEquations:
    spectrum, factor = np.asarray(group.forward.inner_spectrum), shared.noise_factor
    return ImageEquations(_encoding(group), spectrum, weights, shared.normal, factor)


def _series_equations(
    group: Group, local: Local, levels: Levels, noise_factor: float
) -> SeriesEquations:
    learned = series_prior.learn(
        from_group_order(local.x), from_group_order(local.draws[:, 0]), group.shape, levels
    )
    return SeriesEquations(_encoding(group), learned, noise_factor)


def _solvers(
    equations: Equations, group: Group, local: Local, momentum: float, accuracy: Accuracy
) -> list[Any]:
    """Two functions, which solve for the mean and for the probe's draw."""
    encoding, probe = group.on_cpu.value
    for_mean, for_draw = (accuracy._replace(max_steps=steps) for steps in accuracy.max_steps)
    ahead = from_group_order(local.x + momentum * (local.x - local.last_x))
    return [
        lambda: equations.solve(encoding.back, ahead, for_mean),
        lambda: equations.draw(probe, from_group_order(local.draws[:, 0]), for_draw),
    ]


def _outcome(
    group: Group, local: Local, mean: Solution, draw: Solution, mean_fit: float, draw_fit: float
) -> tuple[Local, Moments]:
    """The next local state and its moments. The fits are ‖F x‖² of the mean and of the draw."""
    encoding, x = _encoding(group), to_group_order(mean.x, group.shape)
    size = max(np.linalg.norm(mean.x), np.linalg.norm(local.x))
    change = float(np.linalg.norm(x - local.x) / size) if size else 0.0
    misfit, fit = encoding.misfit(mean.x, mean_fit), draw_fit / encoding.noise_variance
    moments = Moments(None, misfit, change, mean.residual, fit=fit)
    return Local(x, local.x, to_group_order(draw.x, group.shape)[:, None]), moments
