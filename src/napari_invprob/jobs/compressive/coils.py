"""Coil sensitivities from the centre of k-space, the whitening of the coils' noise, and a smaller
scan with the same noise and sampling, on which λ is chosen.

Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI". The eigenvectors
are found row by row, so that memory goes with pixels times coils.
"""

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_invprob.errors import InputError
from napari_invprob.jobs.compressive.masks import per_image
from napari_invprob.jobs.imaging.models import PerImage
from napari_invprob.operators import DFT, Pad
from napari_invprob.stack import Stack

_WIDEST = {2: 32, 3: 20}  # Of the calibration region, in a plane and in a volume.
_NARROWEST = 6
_KERNEL = {2: 6, 3: 4}
_SIGNAL = 0.02  # Of the largest singular value. Smaller ones are noise.
_FOLDED = 0.9  # A second eigenvalue above this shows two parts of the object in one pixel.
_COILS = 8
_SAMPLES, _FEWEST_PLANES = 100_000, 8  # Of one coil.


def sensitivities(kspace: np.ndarray, sets: int | None = None) -> np.ndarray:
    """Maps (set, coil, ...) from centred k-space (coil, ...) that is NaN where unmeasured.

    At each pixel the squares of the first set sum to one, and it takes up the image's smooth
    phase. There is a second set if the object folds over, or if `sets` is 2. It is zero elsewhere.
    """
    region = kspace[:, *calibration_box(kspace)]
    if any(n < min(_NARROWEST, m) for n, m in zip(region.shape[1:], kspace.shape[1:], strict=True)):
        raise InputError(
            "Estimating the coils' sensitivities takes a fully sampled centre of"
            f" {' × '.join([str(_NARROWEST)] * (region.ndim - 1))}, but it is"
            f" {' × '.join(map(str, region.shape[1:]))}. Give them with --maps; or if the first"
            " axis is not coils, name the axes, as in --axes TYX."
        )
    coils, space, lags = len(region), kspace.shape[1:], _lags(region)
    turns = [
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(m) - m // 2) / n).astype("F")
        for n, m in zip(space, lags.shape, strict=False)
    ]
    count = min(sets or (2 if coils >= 4 else 1), coils)
    maps = np.zeros((count, *kspace.shape), np.complex64)
    maps[0] = blurred(region, space)
    maps /= abs(maps[0]).max() or 1
    flat = region.reshape(coils, -1).astype(complex)
    virtual = np.linalg.eigh(flat @ flat.conj().T)[1][:, -2:].astype(np.complex64)
    folded, total = 0.0, float(np.linalg.norm(maps[0])) ** 2
    lines = np.moveaxis(maps, 1, -1)  # A view, with the coils last.
    for row in np.ndindex(space[:-1]):
        matrices = lags
        for own, index in zip(turns, row, strict=False):
            matrices = np.tensordot(own[index], matrices, 1)
        matrices, image = np.tensordot(turns[-1], matrices, 1), lines[0][row].copy()
        first, _ = _leading(matrices, image + 1e-12)
        lines[0][row] = _in_phase(first, image)
        if count > 1:
            across = np.eye(coils, dtype="F") - first[:, :, None] * first[:, None].conj()
            second, values = _leading(across @ matrices @ across, virtual.sum(axis=1)[None])
            share = np.clip((values - _FOLDED) / 0.08 + 1, 0, 1)[:, None]
            lines[1][row] = _in_phase(second, virtual[:, -1]) * share
            folded += float(np.sum(abs(image * share) ** 2))
    return maps if sets or folded > 0.002 * total else maps[:1].copy()


def calibration_box(kspace: np.ndarray) -> tuple[slice, ...]:
    """The largest box around the centre, grown side by side, in which all is measured."""
    measured = np.isfinite(kspace).all(axis=0)
    sides = [0] * measured.ndim

    def box(sides: list[int]) -> tuple[slice, ...]:
        starts = (n // 2 - side // 2 for n, side in zip(measured.shape, sides, strict=True))
        return tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))

    for axis in [*range(measured.ndim)] * _WIDEST[measured.ndim]:
        wider = [side + (a == axis) for a, side in enumerate(sides)]
        if wider[axis] <= measured.shape[axis] and measured[box(wider)].all():
            sides = wider
    return box(sides)


def blurred(region: np.ndarray, space: tuple[int, ...]) -> np.ndarray:
    """Each coil's image on a grid of shape `space`, from the centre of its k-space."""
    taper = reduce(np.multiply.outer, (np.hanning(n + 2)[1:-1] for n in region.shape[1:]))
    whole = Pad(region.shape, (len(region), *space))(region * taper.astype(np.float32))
    return DFT(whole.shape, range(1, whole.ndim)).adjoint(whole)


def whitener(noise: np.ndarray, coils: int) -> np.ndarray | None:
    """The matrix that makes the coils' noise independent and equal, and keeps its mean power.

    `noise` has the coils along its first or its last axis. A coil that is dead gets no weight. It
    is `None` if the samples are too few to tell.
    """
    if coils not in (noise.shape[0], noise.shape[-1]):
        return None
    noise = (noise if len(noise) == coils else noise.T).reshape(coils, -1)
    noise = noise[:, np.isfinite(noise).all(axis=0)].astype(complex)
    if noise.shape[1] < 4 * len(noise) or not noise.any():
        return None
    powers, modes = np.linalg.eigh(noise @ noise.conj().T)
    live = powers > 1e-6 * powers[-1]
    gains = np.sqrt(powers[live].mean() / powers[live])
    return ((modes[:, live] * gains) @ modes[:, live].conj().T).astype(np.complex64)


def _lags(region: np.ndarray) -> np.ndarray:
    """The sums, over each lag, of the projector onto the patches of k-space that occur. They are
    the Fourier coefficients of a matrix at each pixel, with eigenvalues up to one."""
    coils, sides = len(region), region.shape[1:]
    widths = [max(min(_KERNEL[len(sides)], side // 2), 1) for side in sides]
    patches = sliding_window_view(region, widths, axis=tuple(range(1, region.ndim)))
    patches = np.moveaxis(patches, 0, len(sides)).reshape(-1, coils * np.prod(widths))
    _, values, kernels = np.linalg.svd(patches / (abs(region).max() or 1), full_matrices=False)
    # Noise alone gives singular values within the bounds of Marchenko and Pastur.
    aspect = (min(patches.shape) / max(patches.shape)) ** 0.5
    noise = values[len(values) * 9 // 10] * (1 + aspect) / (1 - 0.75 * aspect)
    kernels = kernels[values >= np.clip(noise, _SIGNAL * values[0], 0.1 * values[0])]
    projector = (kernels.T @ kernels.conj()).reshape((coils, *widths) * 2) / np.prod(widths)
    lags = np.zeros((*(2 * width - 1 for width in widths), coils, coils), np.complex64)
    for place in np.ndindex(*widths):
        window = (slice(w - 1 - i, 2 * w - 1 - i) for w, i in zip(widths, place, strict=True))
        lags[*window] += np.moveaxis(projector[..., *place], 0, -2)
    return lags


def _leading(matrices: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvector and eigenvalue of each matrix, by powers."""
    vectors = start[..., None].astype(np.complex64)
    for _ in range(12):
        vectors = matrices @ vectors
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors /= lengths + np.float32(1e-30)
    return vectors[..., 0], lengths.ravel()


def _in_phase(vectors: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return vectors * np.exp(1j * np.angle(np.sum(vectors.conj() * reference, 1, keepdims=True)))


def checked_maps(maps: np.ndarray, stack: Stack, axes: str) -> PerImage:
    """Each image's maps (set, coil, ...), from one or two sets for all, or one set for each."""
    shape = tuple(stack.sizes[axis] for axis in axes)
    each = per_image(maps, stack, axes) if maps.shape == stack.shape else None
    if "C" not in axes or not (each or maps.shape in (shape, (1, *shape), (2, *shape))):
        raise InputError(
            f"The coil maps have shape {maps.shape}, but the k-space has {shape}. Both need the"
            " axes coil, Y and X."
        )
    if not np.isfinite(maps).all() or not maps.any():
        raise InputError(
            "The coil maps are all zero, or hold NaN. Leave them out to estimate them."
        )
    return lambda where: np.asarray(each(where) if each else maps, "F").reshape(-1, *shape)


def fewer_coils(kspace: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """k-space (coil, ...) and maps (set, coil, ...) of the strongest principal components."""
    if len(kspace) <= _COILS:
        return kspace, maps
    flat = np.nan_to_num(kspace).reshape(len(kspace), -1)
    flat = flat / (abs(flat).max() or 1)
    mixing = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_COILS:].conj().T
    return np.tensordot(mixing, kspace, 1), np.stack([np.tensordot(mixing, own, 1) for own in maps])


def slab(
    kspace: np.ndarray, maps: np.ndarray | None, centred: bool, image_centred: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The k-space and the maps of the brightest planes of a volume across the readout, which is the
    axis along which all is measured. Without such an axis, they are returned whole."""
    measured, space = np.isfinite(kspace), kspace.shape[-3:]
    for axis in (-1, -2, -3):
        count = max(_SAMPLES * space[axis] // int(np.prod(space)), _FEWEST_PLANES)
        if 2 * count > space[axis] or (measured.any(axis) != measured.all(axis)).any():
            continue
        planes = DFT(kspace.shape, [axis], centred, image_centred).adjoint(kspace)
        energy = np.nansum(np.moveaxis(abs(planes), axis, 0).reshape(space[axis], -1), axis=1)
        kept = np.argmax(np.convolve(energy, np.ones(count), "valid")) + np.arange(count)
        planes = planes.take(kept, axis)
        small = DFT(planes.shape, [axis], centred, image_centred)(planes)
        return small, None if maps is None else maps.take(kept, axis)
    return kspace, maps
