"""Piecewise-flat images, from 0 to 1."""

import numpy as np
from skimage import draw

# Step in value, half-axes, centre, and tilt in degrees.
SHEPP_LOGAN = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int = 256) -> np.ndarray:
    """With Toft's higher contrast."""
    x, y = np.meshgrid(np.linspace(-1, 1, size), np.linspace(1, -1, size))
    image = np.zeros((size, size))
    for step, width, height, x0, y0, tilt in SHEPP_LOGAN:
        turned = (x - x0 + 1j * (y - y0)) * np.exp(-1j * np.deg2rad(tilt))
        image += step * (np.hypot(turned.real / width, turned.imag / height) <= 1)
    return image.round(6).clip(0, 1).astype(np.float32)


def shapes(size: int = 256, count: int = 14, seed: int = 0) -> np.ndarray:
    """Overlapping ellipses and polygons of random grey levels: five large, and the rest small."""
    rng = np.random.default_rng(seed)
    image = np.full((size, size), rng.uniform(0, 0.4), np.float32)
    for k in range(count):
        centre = rng.uniform(0.15, 0.85, 2) * size
        radii = rng.uniform(0.04, 0.25 if k < 5 else 0.1, 2) * size
        if rng.random() < 0.5:
            inside = draw.ellipse(
                centre[0], centre[1], radii[0], radii[1], image.shape, rng.uniform(0, np.pi)
            )
        else:
            angles = (np.arange(5) + rng.uniform(0, 0.8, 5)) * 2 * np.pi / 5
            corners = centre[:, None] + 1.2 * radii[:, None] * [np.sin(angles), np.cos(angles)]
            inside = draw.polygon(corners[0], corners[1], image.shape)
        image[inside] = rng.random()
    return image
