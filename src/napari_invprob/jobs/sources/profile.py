"""The image of a typical source, with its wings and its elongation, from those that were fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from napari_invprob.jobs.sources.gauss_newton import DEPTH, FLUX, PLACE, SCALE, X, Y, Z
from napari_invprob.jobs.sources.kernels import Template

_CORE, _SEEN, _WING = 3.3, 8.0, 14.0  # In widths: where wings begin, are measured to, and end.
_EDGES = np.concatenate([np.arange(0, _CORE, 0.3), np.arange(_CORE, _SEEN, 0.6), [_SEEN]])
_ROUND = 0.03  # The logarithm of a stretch that is not worth having.


class Cutout(NamedTuple):
    """The pixels around a source, scaled to a flux of one and to the size of its template."""

    offsets: np.ndarray
    """A row of y and x for each pixel."""
    model: np.ndarray
    misfit: np.ndarray


def cut_out(source: np.ndarray, template: Template, rest: np.ndarray, seen: np.ndarray) -> Cutout:
    """`rest` is the volume less its background and all sources. Planes count by their light."""
    reach = _SEEN * template.width * source[SCALE] * template.elongation**0.5
    reaches = 1.2 * source[DEPTH] + 0.5, reach, reach
    z, y, x = (
        np.arange(max(int(np.ceil(c - r)), 0), min(int(c + r) + 1, n))
        for c, r, n in zip(source[PLACE], reaches, rest.shape, strict=True)
    )
    axial, box = np.ones(1), np.ix_(z, y, x)
    if depth := source[DEPTH]:
        axial = np.exp(-0.5 * ((z - source[Z]) / depth) ** 2) / ((2 * np.pi) ** 0.5 * depth)
    misfit = np.tensordot(axial / (axial @ axial), rest[box], 1) * source[SCALE] ** 2 / source[FLUX]
    i, j = np.nonzero(seen[box].all(axis=0))
    offsets = np.column_stack([y[i] - source[Y], x[j] - source[X]]) / source[SCALE]
    return Cutout(offsets, template.at(offsets), misfit[i, j])


def typical_image(cutouts: Sequence[Cutout], template: Template) -> tuple[Template, float]:
    """A better template, of the same width, and by what share sources scatter about it."""
    offsets, model, misfit = (np.concatenate(part) for part in zip(*cutouts, strict=True))
    stretch = _stretch(cutouts, template)
    radius = np.linalg.norm(offsets @ np.linalg.inv(stretch), axis=1) / template.width
    light, ring = model + misfit, np.digitize(radius, _EDGES) - 1
    rings = [rows for k in range(_EDGES.size - 1) if (rows := np.flatnonzero(ring == k)).size > 2]
    if len(rings) < 8:
        return template, 0.05
    # A Gaussian gives the course within each ring, and the data correct its level.
    peak, fine = template.table.max(), np.arange(0, _WING, 0.05)
    excess = light - peak * np.exp(-(radius**2) / 2)
    radii = np.array([radius[rows].mean() for rows in rings])
    levels = np.array([np.median(excess[rows]) for rows in rings])
    errors = np.array([_deviation(excess[rows]) / rows.size**0.5 for rows in rings]) + 1e-5 * peak
    outer = radii > _CORE - 0.5
    pedestal, wing = _wing(radii[outer], levels[outer], errors[outer])
    inner = np.interp(fine, radii, levels - pedestal - wing * _tail(radii))
    profile = peak * np.exp(-(fine**2) / 2) + wing * _tail(fine)
    profile += inner * np.clip(_CORE + 0.5 - fine, 0, 1)
    profile = np.maximum(optimize.isotonic_regression(profile, increasing=False).x, 0)
    if not profile[0] > 0.3 * peak:
        return template, 0.05
    end = max(np.count_nonzero(profile > 2e-5 * profile[0]), 2)
    scatter = _deviation((light - np.interp(radius, fine, profile))[radius < 1.2]) / profile[0]
    better = Template.elliptical(template.width * fine[:end], profile[:end], stretch)
    return better, float(np.clip(scatter / 2, 0.02, 0.15))


def _deviation(values: np.ndarray) -> float:
    return 1.48 * float(np.median(abs(values - np.median(values)))) if values.size else 0.0


def _tail(radius: np.ndarray) -> np.ndarray:
    """The wings of optics and of the atmosphere fall with about the fourth power of the radius."""
    return (1 + radius**2 / 4) ** -2.25


def _wing(radii: np.ndarray, levels: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The level on which the outer rings stand, and the height of their `_tail` if it shows."""
    if radii.size < 4:
        return 0.0, 0.0
    design = np.column_stack([np.ones_like(radii), _tail(radii)]) / errors[:, None]
    pedestal, wing = np.linalg.lstsq(design, levels / errors)[0]
    if wing > 3 * np.linalg.pinv(design.T @ design)[1, 1] ** 0.5:
        return float(pedestal), float(wing)
    return float(np.average(levels, weights=errors**-2)), 0.0


def _stretch(cutouts: Sequence[Cutout], template: Template) -> np.ndarray:
    """The matrix that draws a circle out to the sources' shape, as far as they agree on one."""
    (a, b), _ = linalg.logm(template.covariance).real / 2
    shears = []
    for offsets, model, misfit in cutouts:
        y, x = offsets.T / template.width
        modes = np.column_stack([y * y - x * x, 2 * y * x]) * model[:, None]
        modes[y * y + x * x > _CORE**2] = 0
        shears.append(np.linalg.lstsq(modes, misfit)[0])
    shear = np.array([a, b]) + np.clip(np.median(shears, axis=0), -0.3, 0.3)
    error = 1.25 * np.mean([_deviation(one) for one in np.transpose(shears)]) / len(shears) ** 0.5
    if np.hypot(*shear) < max(_ROUND, 3.5 * error):
        return np.eye(2)
    return linalg.expm([[shear[0], shear[1]], [shear[1], -shear[0]]])
