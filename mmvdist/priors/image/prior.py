"""`ImagePrior`: variances that follow an image's edges."""

from dataclasses import KW_ONLY
from typing import Literal, NoReturn

from mmvdist.arrays import Array, ShapeLike, namespace
from mmvdist.errors import InputError
from mmvdist.parameters import as_shape, check_choice
from mmvdist.priors.base import Prior


class ImagePrior(Prior, kind="ImagePrior"):
    """The edge-adaptive prior, for real or complex images under any forward operator.

    It brings its own transform, so the problem's is not used. Eight 3 × 3 filters take derivatives
    across and along the edges of the image, and of the image at half and at a quarter of its size.
    The local mean is left alone, so a dim region stays. Each coefficient z is Gaussian, with a
    variance of its own. `solve` learns the edges' directions, the variances and any unknown noise
    level by expectation-maximisation, with a factor from a small network of our own:

        θ = (|z|² pooled along the edge + the posterior variance of z, pooled) · factor

    With several vectors, such as colours, echoes or frames, it also learns their covariance around
    each pixel, and gives each principal component such variances. Where the vectors turn out to be
    unrelated, each keeps its own.

    The result's `theta` is (theta_band, *shape): the finest scale's variances, summed over any real
    and imaginary part. Its first band is the square of the local mean, and `theta_image` is the sum
    of the others: a map of edges. The filters act on the last two axes, so the planes of a volume
    have variances of their own.

    Source: the model is (3.14) of Glaubitz and Gelb (2024), on the framelet of Ron and Shen (1997).
    The steering, the pooling and the factor are this package's own.

    Args:
        shape: That of one image, for a forward operator that takes flat vectors.
        group_covariance: With None, the vectors share their variances and nothing else. That is
            quicker, and lets them lie on different workers.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = np.kron(rng.random((3, 4, 4)), np.ones((12, 12)))  # three colours
        >>> y = truth + 0.1 * rng.normal(size=truth.shape)
        >>> x = mmv.solve(mmv.Problem(y, noise_variance=0.01), mmv.ImagePrior())["x"]
        >>> bool(np.std(x - truth) < np.std(y - truth) / 2)
        True
    """

    shape: ShapeLike | None = None
    _: KW_ONLY
    group_covariance: Literal["learn"] | None = "learn"

    def __post_init__(self) -> None:
        check_choice("group_covariance", self.group_covariance, ("learn", None))
        if self.shape is not None:
            object.__setattr__(self, "shape", as_shape(self.shape))
        if type(self).log_density is not ImagePrior.log_density or self._scale is not None:
            raise InputError(
                f"{self._kind} has a density or a scale of its own, and ImagePrior would use "
                "neither, since it learns each θ from its neighbours: derive it from mmvdist.Prior"
            )

    def _couples(self, vectors: int) -> bool:
        return vectors > 1 and self.group_covariance == "learn"

    def log_density(self, t: Array) -> Array:
        """Flat: the evidence alone chooses the variances."""
        return namespace(t).zeros_like(t)

    def _check_is_density(self) -> NoReturn:
        raise InputError(
            "ImagePrior learns each θ from its neighbours, so it has no density of θ, and no "
            "NumPyro model, MAP estimate or variational bound: give it to mmvdist.solve or "
            "mmvdist.sample as it is"
        )
