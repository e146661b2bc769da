"""`ImagePrior` for several vectors: a covariance across them that changes from place to place.

Near each pixel the vectors span few directions: the colours of a patch, or the decay of its tissues
over the echoes. Those are the eigenvectors of the local covariance, which is C_k of Glaubitz and
Gelb (2024), (3.14). The series' components along them get edge-adaptive variances, and most of
those are tiny.

Where the vectors are unrelated, components mix their edges and are less sparse than the images
themselves. So each image has variances of its own too, and the prior's precision is a weighted mean
of both models. At each pixel the one with the smaller variances gets the larger weight.

The images of a stack are taken as one tall image here, so each has its own edges and bases.
"""

from dataclasses import dataclass, replace

from mmvdist import backends
from mmvdist.arrays import Array, LinearMap, Shape, dot, namespace, ratio
from mmvdist.priors.image import framelet
from mmvdist.priors.image.components import Components, local_bases, tiling_of
from mmvdist.priors.image.framelet import BANDS, SHARES, Edges, ImageFrame

# The components' weight is the mean logarithm of the images' variances over theirs, within limits.
LEAST_TRUST, MOST_TRUST = 0.1, 0.98
# Bases that are fitted to unrelated images show an advantage too, of about the first of these over
# the whole image. There only a share of the local advantage counts, and from the second on all.
BY_CHANCE, BEYOND_DOUBT, LEAST_SHARE = 0.25, 0.6, 0.3


@dataclass(frozen=True)
class SeriesFrame:
    """The framelets of a series' own images, and then that of its local components.

    It has the methods of `ImageFrame`.
    """

    own: ImageFrame
    components: Components
    mixed_weights: Array
    mixed_diagonal: Array  # (vector · part, pixel): of the components' term, in their own bases

    @property
    def weights(self) -> tuple[Array, ...]:
        return self.own.own_weights, self.mixed_weights

    def with_weights(self, weights: tuple[Array, ...]) -> "SeriesFrame":
        return replace(self, own=self.own.with_weights(weights), mixed_weights=weights[1])

    def coefficients(self, x: Array) -> tuple[Array, ...]:
        images = x.reshape(self.mixed_diagonal.shape)
        return *self.own.coefficients(x), self.components.coefficients(images)

    def gram(self, x: Array) -> Array:
        images = x.reshape(self.mixed_diagonal.shape)
        return self.components.add_gram(images, self.mixed_weights, self.own.gram(x))

    def noise(self, white: tuple[Array, ...]) -> Array:
        return self.components.add_noise(white[1], self.mixed_weights, self.own.noise(white))

    def preconditioner(self, data_diagonal: Array, data_spectra: Array) -> LinearMap:
        """Jacobi's in the local components, whose variances differ widely."""
        shape = self.mixed_diagonal.shape
        of_images = data_diagonal.reshape(shape) + self.own.diagonal().reshape(shape)
        return self.components.preconditioner(of_images, self.mixed_diagonal)


def own_frame(x: Array, draw: Array, shape: Shape, floor: float) -> tuple[ImageFrame, Array]:
    """The prior of each image by itself, and the sum of the images' gradient products.

    It suits the mean `x` and a `draw` of the deviation from it. `floor` is the least variance.
    """
    xp, backend, width = namespace(x), backends.of(x), shape[-1]
    x, draw = (each.reshape(*x.shape[:2], -1) for each in (x, draw))

    def smooth_phase(image: Array) -> Array:
        smooth = backend.blur(image, width, (1, 2, 4))
        size = xp.sqrt(xp.einsum("ip,ip->p", smooth, smooth))
        is_dark = size < xp.finfo(size.dtype).tiny ** 0.5
        return xp.stack([smooth[0] + is_dark, smooth[1]]) / (size + is_dark)

    def of_vector(mean: Array, deviation: Array, phase: Array | None) -> tuple[Array, ...]:
        images = [mean, deviation]
        if phase is not None:
            images = [backend.multiply(phase, image, True) for image in images]
        gradients = framelet.gradient_products(images[0], width)
        edges = Edges.of(gradients, width)
        energy, variance = (framelet.analyse(image, edges.normal, width) ** 2 for image in images)
        return edges.normal, edges.weights(energy, variance, floor), gradients

    phases = backend.each(smooth_phase, x) if x.shape[1] == 2 else None
    normals, weights, gradients = backend.each(of_vector, x, draw, phases)
    return ImageFrame(shape, normals, weights, phases), gradients.sum(0)


def learn(x: Array, draw: Array, shape: Shape, floor: float, least_trust: float) -> SeriesFrame:
    """The whole prior, in which the components have at least the weight `least_trust`."""
    xp, backend, (vectors, parts), width = namespace(x), backends.of(x), x.shape[:2], shape[-1]
    own, gradients = own_frame(x, draw, shape, floor)
    edges, tiling = Edges.of(gradients, width), tiling_of(gradients.shape[1], width)
    x, draw = (each.reshape(vectors * parts, -1) for each in (x, draw))
    normals = backend.asarray(tiling.on_blocks(edges.normal))
    components = Components(tiling, local_bases(x, parts, tiling), normals)

    def by_component(images: Array) -> Array:
        bands = components.coefficients(images, axis=2)
        return bands.reshape(BANDS, vectors, parts, *tiling.inner.shape).swapaxes(0, 1)

    def of_component(mean: Array, deviation: Array, rival: Array) -> tuple[Array, ...]:
        energy, variance = (tiling.on_pixels(bands) ** 2 for bands in (mean, deviation))
        weights = edges.weights(energy, variance, floor)
        logs = xp.tensordot(SHARES, xp.log(weights / rival), 1)
        return (
            tiling.on_blocks(weights),
            framelet.diagonal(weights, width)[None, None],
            logs[None, None],
        )

    bands = by_component(x), by_component(draw)
    mixed, diagonal, logs = backend.each(of_component, *bands, own.own_weights, axis=2)
    advantage = backend.blur(logs.reshape(len(x), -1).mean(0, keepdims=True), width, (1, 2, 4, 8))[
        0
    ]
    power = xp.einsum("ip,ip->p", x, x)
    overall = ratio(dot(power, advantage), power.sum())
    share = ((overall - BY_CHANCE) / (BEYOND_DOUBT - BY_CHANCE)).clip(LEAST_SHARE, 1)
    trust = (advantage * share).clip(least_trust, MOST_TRUST)
    # In place, since these are the largest arrays of a round.
    own_weights, mixed = own.own_weights, mixed.reshape(len(mixed), BANDS, len(x), -1)
    own_weights *= 1 - trust
    mixed *= (trust[tiling.inner] * tiling.is_inside)[:, None, None]
    own = own.with_weights((own_weights,))
    return SeriesFrame(own, components, mixed, diagonal.reshape(x.shape) * trust)
