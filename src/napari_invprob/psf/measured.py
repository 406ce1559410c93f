"""A PSF from the image of a bead, in a file or in the recipe itself."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.inputs.images import Images, stack_from
from napari_invprob.psf.base import PSF, Sampling
from napari_invprob.psf.gibson_lanni import Widefield
from napari_invprob.psf.preparation import prepare
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack


class Measured(PSF):
    """The image of a bead or of a field of beads, or a PSF that was measured from one. It is
    cleaned, centred and resampled as needed."""

    name = "measured"
    label = "Measured"
    in_short_form = ("source",)

    source: Images = setting(
        (), "Bead image", "One image, with or without channels, or one for each channel."
    )
    psf_pixel_size: Length | None = setting(
        None,
        "PSF pixel size",
        "Pixel size of the bead image. If neither this nor its file gives one, it is the data's.",
        unit="nm",
        blank="from the PSF",
        advanced=True,
    )
    psf_z_step: Length | None = setting(
        None,
        "PSF Z step",
        "Z step of the bead image. If neither this nor its file gives one, it is the data's.",
        unit="nm",
        blank="from the PSF",
        axis="Z",
        advanced=True,
    )

    def _sample(self, sampling: Sampling) -> np.ndarray:
        source = sampling.for_channel(self.source, "bead image", "--psf FILE")
        if isinstance(source, Path) and not source.suffix and not source.exists():
            raise InputError(f"The PSF {source} is neither a file nor a model. {PSF.spellings()}")
        bead = stack_from(source)
        bead = bead.calibrated(self.psf_pixel_size, self.psf_z_step)
        where: dict[str, int | slice] = {a: 0 for a, n in bead.sizes.items() if n == 1}
        if bead.channel_axis:
            channel = sampling.for_channel(range(bead.channels), "PSF's channel axis", "--psf FILE")
            where[bead.channel_axis] = channel
        retouched = self.psf_pixel_size or self.psf_z_step
        known = sampling.sizes.keys() <= sampling.pixel_size_um.keys()
        if known and not retouched and (model := _pupil_of(bead, where)):
            return model.kernel(replace(sampling, channel=0, channels=1))
        depth = "".join(a for a in bead.axes if a not in where and a not in "YX")
        if len(depth) + 2 > len(sampling.sizes):
            raise InputError(
                f"The PSF has shape {bead.shape}, but each image has shape"
                f" {tuple(sampling.sizes.values())}. Use a PSF with no more axes than that, such as"
                " the focal plane, or name the image's axes (--axes ZYX)."
            )
        image = bead.load(where | {"Y": slice(None), "X": slice(None)}, depth + "YX")
        own, target = bead.pixel_size_um, sampling.pixel_size_um
        axes = "ZYX"[-image.ndim :]
        zoom = [own[a] / target[a] if a in own and a in target else sampling.zoom for a in axes]
        return prepare(image, zoom)


def _pupil_of(image: Stack, where: Mapping[str, int | slice]) -> Widefield | None:
    """The model that `measure_psf` fitted and drew, unless the image has been cut since."""
    estimates, channel = image.metadata.get("estimates"), where.get(image.channel_axis or "", 0)
    for one in estimates if isinstance(estimates, list) else ():
        whole = isinstance(one, dict) and one.get("shape") == [image.sizes.get(a) for a in "ZYX"]
        if whole and one.get("channel") == channel and isinstance(one.get("pupil"), dict):
            return Widefield.choose(one["pupil"])
    return None
