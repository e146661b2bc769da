"""One vector's normal equations, and the preconditioners that suit them. For use under `jit`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mmvdist.linalg import lapack
from mmvdist.linalg.cg import Accuracy, Iterate, System, conjugate_gradients, dot, iterate
from mmvdist.linalg.data_space import FEW
from mmvdist.linalg.ratios import ratio
from mmvdist.operators.base import LinearMap, Operator
from mmvdist.operators.circulant import circulant, symmetric, waves
from mmvdist.operators.fourier import Fourier
from mmvdist.operators.framelet import Framelet
from mmvdist.operators.matrix import Identity, Matrix
from mmvdist.operators.real_imag import RealImag, on_real_imag
from mmvdist.operators.series_frame import SeriesFrame


class NormalEquations(NamedTuple):
    """The matrix σ² A = FᴴF + σ² Rᴴ diag(weights) R, which stays near 1 however small σ² is."""

    forward: Operator
    transform: Operator
    weights: Array
    noise_variance: Array
    real: bool

    def system(self) -> System:
        data, prior = self.forward.gram(self.real), self._prior_term()
        return System(lambda x: data(x) + prior(x), self._preconditioner())

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        """The solution for this right-hand side, and its relative residual."""
        if isinstance(self.forward, Fourier) and self._spectra() is not None:
            return self._solve_in_fourier_space(right, start, accuracy)
        return conjugate_gradients(self.system(), right, start, accuracy)

    def diagonal(self) -> Array:
        data = self.forward.diagonal(jnp.ones((), self.weights.dtype))
        return data + self.noise_variance * self.transform.diagonal(self.weights)

    def _prior_term(self) -> LinearMap:
        # σ² multiplies the result and not the weights, so that vectors share all work on those.
        gram = self.transform.weighted_gram(self.weights)
        return lambda x: self.noise_variance * (gram(x).real if self.real else gram(x))

    def _spectra(self) -> tuple[Array, Array] | None:
        """The eigenvalues of circulants near FᴴF and near the whole matrix, if there are such."""
        data, prior = self.forward.spectrum(), self.transform.spectrum()
        if data is None or prior is None or not prior.ndim:
            return None
        data = jnp.broadcast_to(data, self.forward.in_shape)
        data = symmetric(data) if self.real else data
        return data, data + self.noise_variance * self.weights.mean() * prior

    def _preconditioner(self) -> LinearMap:
        """Jacobi's preconditioner, around a circulant one if both terms have a spectrum."""
        if isinstance(self.transform, SeriesFrame):
            data = self.forward.diagonal(jnp.ones((), self.weights.dtype))
            return self.transform.preconditioner(data, self.noise_variance)
        if isinstance(self.forward, Matrix) and isinstance(self.transform, Identity):
            rows, columns = self.forward.matrix.shape
            if rows * (2 if self.real else 1) <= min(FEW, columns // 2):
                return self._inverse_by_woodbury(self.forward.matrix)
        inverse = ratio(1, self.diagonal())
        if isinstance(self.transform, Framelet):
            return self._framelet_preconditioner(self.transform, inverse)
        if (spectra := self._spectra()) is None:
            return lambda x: inverse * x
        middle = circulant(ratio(1, spectra[1]), self.real)
        # Where the weights vary, the diagonal is right for rough signals and the circulant for
        # smooth ones. Half of Jacobi's power takes a third of the steps of all of it on real scans.
        side = jnp.sqrt(jnp.sqrt(inverse * spectra[1].mean()))
        return lambda x: side * middle(side * x)

    def _inverse_by_woodbury(self, matrix: Array) -> LinearMap:
        """The exact inverse, from a factor of the data's covariance, for a few measurements."""
        if self.real and jnp.iscomplexobj(matrix):
            matrix = jnp.concatenate([matrix.real, matrix.imag])
        theta = 1 / self.weights
        covariance = (matrix * theta) @ matrix.conj().T
        # With less noise than this, rounding would make the difference below indefinite.
        least = 100 * jnp.finfo(theta.dtype).eps * jnp.trace(covariance).real
        noise = jnp.maximum(self.noise_variance, least)
        factor = lapack.cholesky(covariance + noise * jnp.eye(len(matrix)))

        def inverse(x: Array) -> Array:
            solved = lapack.cholesky_solve(factor, matrix @ (theta * x))
            return theta * (x - (solved.conj() @ matrix).conj()) / noise

        return inverse

    def _framelet_preconditioner(self, framelet: Framelet, inverse: Array) -> LinearMap:
        """Jacobi's scaling, around the circulant that the scaled matrix averages to."""
        forward, grid = self.forward, framelet.normal.shape[1:]
        data = forward.inner_spectrum if isinstance(forward, RealImag) else forward.spectrum()
        if data is None:
            data = jnp.mean(forward.diagonal(jnp.ones((), inverse.dtype)))
        bands = self.weights.reshape(9, -1) @ inverse.ravel() * (self.noise_variance / inverse.size)
        spectrum = jnp.broadcast_to(data * inverse.mean() + framelet.band_spectrum(bands), grid)
        side, axes = jnp.sqrt(inverse), tuple(range(-len(grid), 0))
        middle = circulant(1 / spectrum, False, axes)
        middle = on_real_imag(middle) if isinstance(forward, RealImag) else middle
        return lambda x: side * middle(side * x).real

    def _solve_in_fourier_space(
        self, right: Array, start: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """CG on Fourier coefficients, where FᴴF and a circulant preconditioner take no FFT.

        That halves the FFTs of a step, and Jacobi's scaling would save fewer steps than that.
        """
        spectra, prior = self._spectra(), self._prior_term()
        assert spectra is not None
        basis = waves(self.forward.in_shape, self.real)
        data = basis.circulant(spectra[0])
        precondition = basis.circulant(1 / jnp.where(spectra[1] > 0, spectra[1], 1))
        system = System(lambda z: data(z) + basis.analyse(prior(basis.synthesise(z))), precondition)
        z = basis.analyse(start)
        first = Iterate.at(system, z, basis.analyse(right - prior(start)) - data(z))
        overlap = basis.inner_product_factor * dot(start, right)
        z, residual = iterate(system, first, overlap, accuracy)
        return basis.synthesise(z), residual
