"""One vector's normal equations, and the preconditioners that suit them. For use under `jit`."""

from typing import NamedTuple

import jax.numpy as jnp

from mmvdist.arrays import Array, LinearMap, ratio
from mmvdist.backends import lapack
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.linalg.group import FEW
from mmvdist.operators.base import Operator
from mmvdist.operators.circulant import circulant, symmetric, waves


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
        if self.forward._has_circulant_gram and (spectra := self._spectra()) is not None:
            return self._solve_in_fourier_space(spectra, right, start, accuracy)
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
        if self.transform._is_identity and (matrix := self.forward._matrix()) is not None:
            rows, columns = matrix.shape
            if rows * (2 if self.real else 1) <= min(FEW, columns // 2):
                return self._inverse_by_woodbury(matrix)
        inverse = ratio(1, self.diagonal())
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
        theta = 1 / self.weights.ravel()
        covariance = (matrix * theta) @ matrix.conj().T
        # With less noise than this, rounding would make the difference below indefinite.
        least = 100 * jnp.finfo(theta.dtype).eps * jnp.trace(covariance).real
        noise = jnp.maximum(self.noise_variance, least)
        factor = lapack.cholesky(covariance + noise * jnp.eye(len(matrix)))

        def inverse(x: Array) -> Array:
            solved = lapack.cholesky_solve(factor, matrix @ (theta * x.ravel()))
            return (x - (solved.conj() @ matrix).conj().reshape(x.shape)) / (noise * self.weights)

        return inverse

    def _solve_in_fourier_space(
        self, spectra: tuple[Array, Array], right: Array, start: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """CG on Fourier coefficients, where FᴴF and a circulant preconditioner take no FFT.

        That halves the FFTs of a step, and Jacobi's scaling would save fewer steps than that.
        """
        basis, prior = waves(self.forward.in_shape, self.real), self._prior_term()
        data = basis.circulant(spectra[0])
        precondition = basis.circulant(1 / jnp.where(spectra[1] > 0, spectra[1], 1))
        system = System(lambda z: data(z) + basis.analyse(prior(basis.synthesise(z))), precondition)
        right, start = basis.analyse(right), basis.analyse(start)
        z, residual = conjugate_gradients(system, right, start, accuracy)
        return basis.synthesise(z), residual
