"""Small simulated scans. They share one shape, since each new one is compiled anew."""

import numpy as np
import xarray as xr

from mmvdist.operators import NUFFT

SHAPE = (40, 48)
ELLIPSES = (
    (0, 0, 0.85, 0.8, 1.0),
    (0, 0, 0.72, 0.66, -0.5),
    (-0.25, 0.2, 0.2, 0.3, 0.5),
    (0.3, -0.2, 0.22, 0.12, -0.3),
    (0.3, 0.3, 0.1, 0.1, 0.7),
)


def to_kspace(images, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), None, axes, "ortho"), axes)


def to_images(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), None, axes, "ortho"), axes)


def rss(images, axis=-3):
    return np.sqrt((abs(images) ** 2).sum(axis))


def error(image, truth):
    return np.linalg.norm(np.asarray(image) - truth) / np.linalg.norm(truth)


def positions(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def head(shape=SHAPE, contrast=0.0):
    """Ellipses with a smooth phase. `contrast` dims each of them at a rate of its own."""
    y, x = positions(shape)
    image = sum(
        value * np.exp(-contrast * number) * (((y - b) / h) ** 2 + ((x - a) / w) ** 2 < 1)
        for number, (b, a, h, w, value) in enumerate(ELLIPSES)
    )
    return image * np.exp(1j * (0.8 * x + (1 + contrast) * y**2))


def sensitivities(shape=SHAPE, coils=4):
    y, x = positions(shape)
    places = 1.2 * np.exp(2j * np.pi * (np.arange(coils) + 0.3) / coils)[:, None, None]
    gaps = x + 1j * y - places
    return np.exp(-(abs(gaps) ** 2) / 2 + 1j * (places.conj() * (x + 1j * y)).imag)


def full_scan(image=None, coils=4, noise=0.003, seed=0):
    image = head() if image is None else image
    kspace = to_kspace(sensitivities(image.shape, coils) * image)
    real, imaginary = noise * np.random.default_rng(seed).standard_normal((2, *kspace.shape))
    return (kspace + real + 1j * imaginary).astype(np.complex64)


def lines(count=20, centre=10, seed=0, size=SHAPE[1]):
    mask = abs(np.arange(size) - size // 2 + 0.5) < centre / 2
    mask[np.random.default_rng(seed).choice(np.flatnonzero(~mask), count - centre, False)] = True
    return mask


def folded_scan(coils=4):
    """Of a head that is wider than the field of view."""
    wide = to_images(full_scan(head((40, 80)), coils, noise=0.002))
    images = wide[..., 16:64].copy()
    images[..., :16] += wide[..., 64:]
    images[..., -16:] += wide[..., :16]
    return to_kspace(images)


def spokes(images, angles):
    """Radial k-space (coil, shot, sample) of the coils' `images`, and its trajectory."""
    radius = np.arange(-48, 48) / 96
    points = np.stack([np.outer(np.sin(angles), radius), np.outer(np.cos(angles), radius)], -1)
    pixels = np.indices(SHAPE).reshape(2, -1) - np.array(SHAPE)[:, None] // 2
    waves = np.exp(-2j * np.pi * points @ pixels) / np.sqrt(pixels.shape[1])
    return np.einsum("stp,cp->cst", waves, images.reshape(len(images), -1)), points


def radial_volume(size, coils):
    """A scan of two nested ellipsoids on random spokes, with its `truth`."""
    rng = np.random.default_rng(0)
    places = np.moveaxis(np.indices((size,) * 3) - size // 2, 0, -1) / size
    radii = np.linalg.norm(places / [0.4, 0.35, 0.3], axis=-1)
    wires, directions = (rng.normal(size=(count, 3)) for count in (coils, size**2))
    maps = np.moveaxis(np.exp((1 + 2j) * places @ wires.T), -1, 0)
    images = maps * ((radii < 1) + 0.5 * (radii < 0.5))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = directions[:, None] * (np.arange(2 * size)[:, None] / size - 1) / 2
    kspace = np.stack([NUFFT(points, radii.shape) @ image for image in images])
    kspace += 0.01 * rng.standard_normal((*kspace.shape, 2)) @ [1, 1j]
    arrays = {"kspace": (("coil", "shot", "sample"), kspace.astype("c8"))}
    arrays["trajectory"] = ("shot", "sample", "axis"), points
    arrays["truth"] = ("depth", "row", "column"), np.linalg.norm(images, axis=0)
    return xr.Dataset(arrays, attrs={"recon_shape": [size] * 3})
