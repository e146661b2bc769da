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
from mmvdist.arrays import Array, LinearMap, Shape, namespace
from mmvdist.priors.image import framelet
from mmvdist.priors.image.components import Components, local_bases, tiling_of
from mmvdist.priors.image.framelet import BANDS, SHARES, Edges, ImageFrame
from mmvdist.priors.image.rule import Rule

# The components' share is so many times the mean logarithm of the images' variances over theirs.
SLOPE, LEAST_SHARE, MOST_SHARE = 2.0, 0.1, 0.9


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
    def shape(self) -> Shape:
        return self.own.shape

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

    def diagonals(self) -> tuple[Array, ...]:
        return *self.own.diagonals(), self.mixed_diagonal

    def preconditioner(
        self, diagonals: tuple[Array, ...], data_diagonal: Array, data_spectra: Array
    ) -> LinearMap:
        """Jacobi's in the local components, whose variances differ widely."""
        own, mixed = diagonals
        of_images = data_diagonal.reshape(mixed.shape) + own.reshape(mixed.shape)
        return self.components.preconditioner(of_images, mixed)


def own_frame(x: Array, draw: Array, shape: Shape, rule: Rule) -> tuple[ImageFrame, Array]:
    """The prior of each image by itself, and the sum of the images' gradient products.

    It suits the mean `x` and a `draw` of the deviation from it.
    """
    xp, backend, width = namespace(x), backends.of(x), shape[-1]
    vanishes = rule.vanishing(*x.shape[1:3])[0].repeat(x.shape[3], 1)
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
        return edges.normal, rule.weights(edges, energy, variance, vanishes), gradients

    phases = backend.each(smooth_phase, x) if x.shape[1] == 2 else None
    normals, weights, gradients = backend.each(of_vector, x, draw, phases)
    return ImageFrame(shape, normals, weights, phases), gradients.sum(0)


def learn(x: Array, draw: Array, shape: Shape, rule: Rule, least_share: float) -> SeriesFrame:
    """The whole prior, in which the components have at least the share `least_share`."""
    xp, backend, (vectors, parts), width = namespace(x), backends.of(x), x.shape[:2], shape[-1]
    vanishes = rule.vanishing(parts, x.shape[2], vectors).repeat(x.shape[3], 2)
    own, gradients = own_frame(x, draw, shape, rule)
    edges, tiling = Edges.of(gradients, width), tiling_of(gradients.shape[1], width)
    x, draw = (each.reshape(vectors * parts, -1) for each in (x, draw))
    normals = backend.asarray(tiling.on_blocks(edges.normal))
    components = Components(tiling, local_bases(x, parts, tiling), normals)

    def by_component(images: Array) -> Array:
        bands = components.coefficients(images, axis=2)
        return bands.reshape(BANDS, vectors, parts, *tiling.inner.shape).swapaxes(0, 1)

    def of_component(
        mean: Array, deviation: Array, rival: Array, vanishes: Array
    ) -> tuple[Array, ...]:
        energy, variance = (tiling.on_pixels(bands) ** 2 for bands in (mean, deviation))
        weights = rule.weights(edges, energy, variance, vanishes)
        logs = xp.tensordot(SHARES[1:], xp.log(weights[1:] / rival[1:]), 1)
        return (
            tiling.on_blocks(weights),
            framelet.diagonal(weights, width)[None, None],
            logs[None, None],
        )

    bands = by_component(x), by_component(draw)
    mixed, diagonal, logs = backend.each(of_component, *bands, own.own_weights, vanishes, axis=2)
    advantage = backend.blur(logs.reshape(len(x), -1).mean(0, keepdims=True), width, (1, 2, 4, 8))
    share = (SLOPE * advantage[0]).clip(least_share, MOST_SHARE)
    # In place, since these are the largest arrays of a round.
    own_weights, mixed = own.own_weights, mixed.reshape(len(mixed), BANDS, len(x), -1)
    own_weights *= 1 - share
    mixed *= (share[tiling.inner] * tiling.is_inside)[:, None, None]
    own = own.with_weights((own_weights,))
    return SeriesFrame(own, components, mixed, diagonal.reshape(x.shape) * share)
