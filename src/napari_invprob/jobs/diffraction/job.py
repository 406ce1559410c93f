"""The settings of diffraction tomography."""

from collections.abc import Mapping
from typing import Literal, Self

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, note, warn
from napari_invprob.estimation.sampling import middles
from napari_invprob.inputs.images import Images, array_of
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.jobs.assembled import AssembledJob, required
from napari_invprob.jobs.diffraction.fields import Approximation, unwrapped
from napari_invprob.jobs.diffraction.model import Scattering
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.operators import Operator
from napari_invprob.operators.bounded import NearlyInvariant
from napari_invprob.operators.diffraction import Diffraction
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

_ANGLES = tuple(map(float, range(0, 360, 6)))
_CLEARLY = 0.9  # Of a simpler hypothesis' misfit. For a weak phase, only noise tells them apart.
_BORN = 1.0  # Radians. Beyond this, the real part of exp(iφ) − 1 is over half of the imaginary one.


class ODT(AssembledJob):
    """Optical diffraction tomography of a turning sample, in 2-D. The data are the field over the
    incident one, or its phase, and the result is the refractive index less the medium's."""

    name = "odt"
    label = "Diffraction tomography"

    angles: Numbers = setting(
        _ANGLES,
        "Angles",
        "The sample's angle in each row of the data. A file's own take the place of the default.",
        unit="degrees",
        min_length=1,
    )
    wavelength: Length = setting(
        488.0, "Wavelength", "The illumination's wavelength, in vacuum.", unit="nm"
    )
    distance: float = setting(
        0.0, "Distance", "The distance from the axis to the focal plane.", unit="nm"
    )
    sample_index: float = setting(
        1.335, "Sample index", "Refractive index of the medium.", advanced=True, ge=1
    )
    approximation: Literal["auto", "born", "rytov"] = setting(
        "auto",
        "Approximation",
        "Born's holds for a phase well under a radian, and Rytov's for a thick, smooth cell. 'auto'"
        " takes the one that fits the field.",
    )
    field: Literal["auto", "scattered", "total"] = setting(
        "auto",
        "Field",
        "What complex data hold, over the incident field. Real data are the phase, in radians.",
        advanced=True,
    )
    amplitude: Images = setting(
        (), "Amplitude", "That of the total field, if the data are its phase.", advanced=True
    )

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        return stack.is_complex

    def image_shape(self, data: Shape) -> Shape:
        return data[1], data[1]

    def _approximation(self, pixel_nm: float) -> Approximation:
        k = 2 * np.pi * self.sample_index * pixel_nm / self.wavelength
        rytov = self.approximation == "rytov"
        return Approximation(self.field == "total", rytov, k, self.distance / pixel_nm)

    def operator(self, shape: Shape, pixel_nm: float | None) -> Operator:
        _, rytov, k, distance = self._approximation(required(pixel_nm))
        scattering = Diffraction(shape, self.angles, k, 0.0 if rytov else distance)
        return NearlyInvariant(1 / self.sample_index * scattering)

    def _with_angles(self, stack: Stack) -> Self:
        """With the file's angles, unless others are given. Many within one turn are radians."""
        if self.angles != _ANGLES or (own := stack.companion("angles")) is None:
            return self
        return self.replace(angles=np.rad2deg(own) if own.size > 8 and np.ptp(own) < 6.3 else own)

    def model(self, stack: Stack, channel: int) -> Scattering:
        job, (views, bins) = self._with_angles(stack), stack.shape[-2:]
        if len(job.angles) != views:
            raise InputError(
                f"{self.label} gives data of shape {(len(job.angles), bins)}, but those of"
                f" {stack.name} have {(views, bins)}. Give one of the --angles for each row, or"
                " name the axes (--axes)."
            )
        pixel, amplitude = required(1000 * stack.pixel_size_um.get("X", 0)), self._amplitude(stack)
        approximation = job._approximation(pixel)

        def linear(data: np.ndarray, where: Mapping[str, int]) -> np.ndarray:
            if stack.is_complex:
                return approximation.linear(data)
            field = np.exp(1j * data) * (amplitude.load(where, "YX") if amplitude else 1)
            found = approximation._replace(total=True).linear(field)
            if approximation.rytov and not job.distance and np.ptp(np.nan_to_num(data)) > 2 * np.pi:
                found.imag = data  # It was unwrapped already, perhaps with more to go by.
            return found

        return Scattering(job.operator((bins, bins), pixel), approximation, linear)

    def _amplitude(self, stack: Stack) -> Stack | None:
        if not self.amplitude:
            return None
        values = array_of(self.amplitude)
        if stack.is_complex or np.iscomplexobj(values) or values.shape != stack.shape:
            raise InputError(
                f"The amplitude has shape {values.shape}, and {stack.name} has {stack.shape}. Give"
                " the phase as the data, and a real amplitude of the same shape; or a complex field"
                " alone."
            )
        return Stack(values, stack.axes)

    def learn(self, sampler: Sampler) -> Steps[Self]:
        """Each reading of the data that the settings leave open is fitted, the simplest first."""
        stack, job = sampler.stack, self._with_angles(sampler.stack)
        images = (sampler.load(place, "YX") for place in middles(sampler.places("YX"), 3))
        data = max(images, key=lambda image: float(np.std(np.nan_to_num(image))))
        fields = ["scattered", "total"] if self.field == "auto" else [self.field]
        kinds = ["born", "rytov"] if self.approximation == "auto" else [self.approximation]
        if not stack.is_complex:
            data, fields, kinds = np.exp(1j * data), ["total"], kinds[-1:]
        rivals = [job.replace(field=one, approximation=kind) for kind in kinds for one in fields]
        best = yield from _likeliest(rivals, data, sampler)
        phase = unwrapped(np.nan_to_num(data + (best.field == "scattered"), nan=1))
        depth, rim = np.quantile(abs(phase), 0.99), np.median(abs(phase[:, [0, -1]]))
        if (best.field, best.approximation) != ("scattered", "born") and best != job:
            what = f"{best.field} field" if stack.is_complex else "phase"
            note(
                f"The data are taken as the {what}, with a delay of up to {depth:.2g} rad, in"
                f" {best.approximation.title()}'s approximation.",
                "Set that with --field and --approximation.",
                code="approximation",
                settings=("job.field", "job.approximation"),
            )
        if self.approximation == "born" and depth > _BORN:
            rivals = [best, *(best.replace(approximation="rytov", field=one) for one in fields)]
            if (yield from _likeliest(rivals, data, sampler)) != best:
                warn(
                    f"The phase reaches {depth:.2g} rad, too much for Born's approximation.",
                    "Leave --approximation out.",
                    code="born-too-thick",
                    settings=("job.approximation",),
                )
        if best.approximation == "rytov" and rim > 0.25 * depth + 0.1:
            warn(
                f"The phase is {rim:.2g} rad at the edges of the views, where it should be that of"
                " the bare medium, so the index has an unknown offset.",
                "Divide the field by one without the sample, and keep medium on both sides of it.",
                code="phase-background",
            )
        return best


def _likeliest[J: ODT](rivals: list[J], field: np.ndarray, sampler: Sampler) -> Steps[J]:
    """The settings whose model fits best. A later one has to do clearly better."""
    best, least = rivals[0], np.inf
    for rival in rivals if rivals[1:] else ():
        misfit = yield from rival.model(sampler.stack, sampler.channel).misfit(field)
        if misfit < _CLEARLY * least:
            best, least = rival, misfit
    return best
