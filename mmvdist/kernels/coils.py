"""Between an image and its coils' images, on either side of the FFTs.

An `image` is (2, pixel): a real and an imaginary part. `maps` is (coil, 2, pixel) likewise, and
`coils` is complex, seen as (coil, 2 · pixel) real numbers.
"""

from numpy.typing import NDArray

from mmvdist.kernels.compiler import kernel


@kernel
def spread(maps: NDArray, image: NDArray, adds: bool, coils: NDArray) -> None:
    """Set `coils` to maps · image, or add that to them."""
    real, imaginary = image[0], image[1]
    for number in range(len(maps)):
        a, b, coil = maps[number, 0], maps[number, 1], coils[number]
        if not adds:
            for i in range(len(coil)):
                coil[i] = 0
        for i in range(len(real)):
            coil[2 * i] += a[i] * real[i] - b[i] * imaginary[i]
            coil[2 * i + 1] += a[i] * imaginary[i] + b[i] * real[i]


@kernel
def gather(maps: NDArray, coils: NDArray, image: NDArray) -> None:
    """Add Σ conj(maps) · coils to `image`."""
    real, imaginary = image[0], image[1]
    for number in range(len(maps)):
        a, b, coil = maps[number, 0], maps[number, 1], coils[number]
        for i in range(len(real)):
            one, other = coil[2 * i], coil[2 * i + 1]
            real[i] += a[i] * one + b[i] * other
            imaginary[i] += a[i] * other - b[i] * one


@kernel
def turn(image: NDArray, phase: NDArray, sign: float, out: NDArray) -> None:
    """`image` times `phase` (2, pixel), or with a `sign` of −1 times its conjugate."""
    real, imaginary, cos, sin = image[0], image[1], phase[0], phase[1]
    out_real, out_imaginary = out[0], out[1]
    for i in range(len(real)):
        one, other, c, s = real[i], imaginary[i], cos[i], sign * sin[i]
        out_real[i], out_imaginary[i] = c * one - s * other, c * other + s * one
