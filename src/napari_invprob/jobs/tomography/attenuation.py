"""The share of a PET scan's counts that leave the body, from factors or from a μ-map."""

from collections.abc import Mapping

import numpy as np

from napari_invprob.errors import InputError, note, warn
from napari_invprob.inputs.images import ImageSources, array_of, stack_from
from napari_invprob.jobs.imaging.models import PerImage
from napari_invprob.jobs.tomography.corrections import per_bin
from napari_invprob.operators import Projector
from napari_invprob.stack import Stack

_WATER = 0.096  # Per cm, at 511 keV.


def from_factors(stack: Stack, axes: str, sources: ImageSources) -> PerImage:
    """Correction factors are 1 in air and rise in the body, and their reciprocals fall there."""
    first = stack_from(sources[0])
    values = np.asarray(first.data) if len(sources) == 1 else array_of(sources)
    if (summed := first.companion("summed")) is not None:  # Oblique segments were added up.
        values = values / summed[:, None, None]
    if values.shape[-1] == values.shape[-2] != stack.sizes["Y"]:
        raise InputError(
            f"The attenuation has shape {values.shape}, like an image, and the sinograms have"
            f" {stack.shape}. If it is a μ-map, give it as --mu-map."
        )
    factors, known = per_bin(stack, axes, "attenuation", values), values[values > 0]
    if not known.size or np.median(known) < 1 or np.quantile(known, 0.99) < 1.02:
        return factors
    profile = values.reshape(-1, values.shape[-1])
    profile = profile.sum(axis=0) / np.maximum((profile > 0).sum(axis=0), 1)
    if np.quantile(known, 0.01) > 1.5 or np.median(profile[[0, 1, -2, -1]]) >= profile.mean():
        cause = "The attenuation is above 1, but does not rise from 1 as correction factors do."
        warn(cause, "It multiplies the counts. Check it.", code="attenuation-inverted")
        return factors
    cause = "The attenuation rises above 1 in the body, so it is taken as correction factors."
    note(cause, code="attenuation-factors")
    inverse = np.divide(1, values, out=np.zeros(values.shape, np.float32), where=values > 0)
    return per_bin(stack, axes, "attenuation", inverse)


def from_map(sources: ImageSources, projector: Projector, result: Stack) -> PerImage:
    """exp(−∫ μ), for a map in 1/cm that is centred on the result and turned as that is. It has
    voxels of its own size, or else the result's."""
    image, voxel = stack_from(sources[0]), result.pixel_size_um
    values = np.nan_to_num(array_of(sources)).astype(np.float32)
    if "X" not in voxel:
        raise InputError("A μ-map needs the size of a bin. Give it, as in --pixel-size 2.1mm.")
    own, slices = image.pixel_size_um, result.sizes.get("Z", 1)
    values, pixel = values.reshape(-1, *values.shape[-2:]), own.get("X", voxel["X"])
    placed = "X" in own or values.shape[1:] == result.shape[-2:]
    deep = "Z" in own and "Z" in voxel
    if not placed or not (deep or len(values) in (1, slices)) or own.get("Y", pixel) != pixel:
        raise InputError(
            f"The μ-map has shape {image.shape}, and the result has {result.shape}. Give a map of"
            " that shape, or a file that states the size of its voxels, square within a slice."
        )
    top = np.quantile(values[values > 0], 0.9) if values.max() > 0 else 0.0
    if not _WATER / 5 < top < 1:
        raise InputError(
            f"The μ-map reaches {top:.3g}, and water has {_WATER} per cm at 511 keV. Give it in"
            " 1/cm."
        )
    rays = projector.only(values.shape[1:]).for_pixels(pixel / voxel["X"])
    step = voxel["Z"] / own["Z"] if deep else 1.0

    def survival(where: Mapping[str, int]) -> np.ndarray:
        z = (where.get("Z", 0) - (slices - 1) / 2) * step + (len(values) - 1) / 2
        shares = np.maximum(1 - abs(np.arange(len(values)) - np.clip(z, 0, len(values) - 1)), 0)
        plane = np.tensordot(shares[shares > 0], values[shares > 0], 1).astype(np.float32)
        return np.exp(-pixel / 1e4 * rays(np.maximum(plane, 0)))

    return survival
