"""Random pictures to train on. They are drawn here, so no photograph or scan goes into the rule.

Shapes of all sizes that cover each other have the statistics of natural images (the dead leaves
model: Lee, Mumford and Huang, 2001). Ours are also shaded, textured, bent and partly out of focus.
"""

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

SIZE = 128
CANVAS = 3 * SIZE  # shapes are drawn finer than the picture, so that their edges are smooth


def between(random, low, high):
    """A number whose logarithm is uniform."""
    return low * (high / low) ** random.random()


def field(random, slope, stretch=1.0):
    """A Gaussian field of variance 1, whose amplitude falls as this power of the frequency."""
    down, across = np.meshgrid(fft.fftfreq(CANVAS), fft.rfftfreq(CANVAS), indexing="ij")
    turned = (across + 1j * down) * np.exp(1j * np.pi * random.random())
    frequency = np.hypot(stretch * turned.real, turned.imag) + 2 / CANVAS
    found = fft.irfft2(fft.rfft2(random.normal(size=(CANVAS, CANVAS))) / frequency**slope)
    return (found - found.mean()) / found.std()


def leaves(random, least_radius):
    """The number of the uppermost leaf at each pixel. A leaf is an ellipse, a polygon or a line."""
    canvas = Image.new("I", (CANVAS, CANVAS))
    pen, lines = ImageDraw.Draw(canvas), 0.3 * random.random() ** 2
    for number in range(1, 3 + int(random.uniform(0.05, 0.3) * (CANVAS / least_radius) ** 2)):
        radius = least_radius / np.sqrt(random.uniform((least_radius / CANVAS) ** 2, 1))
        corners = random.choice([3, 4, 4, 40, 40, 40])
        angles = 2 * np.pi * (np.arange(corners) + 0.5) / corners
        outline = radius * (np.cos(angles) + 1j * between(random, 0.25, 1) * np.sin(angles))
        if random.random() < lines:
            outline = 4 * outline.real + 1j * between(random, 1, 4) * np.sin(angles)
        outline = outline * np.exp(2j * np.pi * random.random()) + CANVAS * random.random(2) @ [
            1,
            1j,
        ]
        pen.polygon(list(zip(outline.real, outline.imag, strict=True)), number)
    return np.asarray(canvas)


def bent(random, scene):
    slope, reach = random.uniform(1.8, 3.2), between(random, 1, 16)
    places = np.indices(scene.shape) + reach * np.stack([field(random, slope) for _ in range(2)])
    return ndimage.map_coordinates(scene, places, order=1, mode="grid-wrap")


def scene(random):
    """Large objects, each with a brightness, a shading, a texture and smaller leaves of its own."""
    objects = leaves(random, between(random, 12, 70))

    def of_each(numbers, power):
        """A value for each leaf. A higher `power` makes most of them small."""
        count = numbers.max() + 1
        return (random.choice([-1, 1], count) * random.random(count) ** power)[numbers]

    found = of_each(objects, 1) + 0.5 * of_each(objects, 1) * field(random, 2.5)
    for _ in range(2):
        texture = field(random, random.uniform(0, 1.7), between(random, 0.5, 8))
        found += between(random, 0.05, 0.6) * of_each(objects, 2) * texture
        details = of_each(leaves(random, between(random, 3, 12)), 2)
        details = ndimage.gaussian_filter(details, between(random, 0.3, 3), mode="wrap")
        found += between(random, 0.2, 1.5) * of_each(objects, 2) * details
    blurred = ndimage.gaussian_filter(found, between(random, 1, 8), mode="wrap")
    found += (blurred - found) * (2 * field(random, 3) + random.normal()).clip(0, 1)
    if random.random() < 0.4:  # an object before an empty background, as in a scan
        found = (found + 1.5) * (field(random, 3) > random.uniform(-1, 0))
    return bent(random, found)


def picture(random):
    """A scene of variance 1, as a lens or a scanner would see it, with a little grain."""
    kept = np.r_[: SIZE // 2, -SIZE // 2 : 0]
    focused = ndimage.gaussian_filter(scene(random), 2.4 * random.random() ** 2, mode="wrap")
    found = fft.ifft2(fft.fft2(focused)[np.ix_(kept, kept)]).real
    found = (found - found.mean()) / found.std()
    return np.float32(found + between(random, 0.001, 0.03) * random.normal(size=found.shape))
