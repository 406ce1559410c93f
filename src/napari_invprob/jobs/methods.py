"""A result's settings as a paragraph for the methods of a paper."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

from napari_invprob.jobs.recipe import Recipe
from napari_invprob.psf import PSF
from napari_invprob.settings import Choice, Settings

_SOUBIES = 'Soubies et al., "Pocket guide to solve inverse problems with GlobalBioIm"'
_GIBSON = (
    'Gibson and Lanni, "Experimental test of an analytical model of aberration in an oil-immersion'
    ' objective lens used in three-dimensional light microscopy"'
)
_REFERENCES = {
    "deconvolve": _SOUBIES,
    "sim": 'Gustafsson et al., "Three-dimensional resolution doubling in wide-field fluorescence'
    ' microscopy by structured illumination"',
    "sources": 'del Aguila Pla and Jaldén, "Convolutional group-sparse coding and source'
    ' localization"',
    "cel0": 'Gazagnes, Soubies and Blanc-Féraud, "High density molecule localization for'
    ' super-resolution microscopy using CEL0 based sparse approximation"',
    "hessian": 'Lefkimmiatis, Ward and Unser, "Hessian Schatten-norm regularization for linear'
    ' inverse problems"',
    "tv": 'Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms"',
    "tvp": 'Hawe, Kleinsteuber and Diepold, "Cartoon-like image reconstruction via constrained'
    ' ℓp-minimization"',
    "fbdr": 'Pustelnik et al., "Adapted convex optimization algorithm for wavelet-based dynamic PET'
    ' reconstruction"',
    "richardson-lucy": 'Richardson, "Bayesian-based iterative method of image restoration"; Lucy,'
    ' "An iterative technique for the rectification of observed distributions"',
    **dict.fromkeys(("widefield", "confocal"), _GIBSON),
    **dict.fromkeys(("goods", "tirf", "odt", "cryo-em"), _SOUBIES),
}
"""By the name of a job or of any other choice."""


def methods(metadata: Mapping[str, Any]) -> str:
    """From the metadata of a result. What was measured stands in place of what was left open."""
    recipe, estimates = Recipe.from_toml(metadata["recipe"]), metadata["estimates"]
    cited: dict[str, None] = {}

    def cite(name: str) -> str:
        if name not in _REFERENCES:
            return ""
        cited[_REFERENCES[name]] = None
        return f" [{list(cited).index(_REFERENCES[name]) + 1}]"

    def told(one: Choice) -> str:
        """Its name, and the settings that differ from the defaults."""
        name, parts = one.label + cite(one.name), []
        for field in one.describe():
            value = getattr(one, field.name)
            if field.family:
                if value.name != "auto":
                    parts.append(f"{field.title}: {told(value)}")
            elif value != field.default and value not in (None, ()):
                parts.append(f"{field.title} {_spelled(value)} {field.unit}".strip())
        return name + f" ({'; '.join(parts)})" * bool(parts)

    release = version("napari-invprob")
    sentences = [f"The data were processed with napari-invprob {release}: {told(recipe.job)}."]
    sizes = {"The pixel size": recipe.pixel_size, "The Z step": recipe.z_step}
    sentences += [f"{what} was {size:g} nm." for what, size in sizes.items() if size]
    if "solver" not in recipe.ignored():
        chosen = {one.get("regularizer", "") for one in estimates} - {""}
        automatic = recipe.regularizer.name == "auto"
        name = ", ".join(f"{one}{cite(one)}" for one in sorted(chosen))
        sentences.append(f"The regularizer was {name if automatic else told(recipe.regularizer)}.")
        for field in ("constraint", "noise", "solver"):
            if (one := getattr(recipe, field)).name != "auto":
                sentences.append(f"The {one.noun} was {told(one)}.")
    if any(one["lam"] for one in estimates):
        origin = "chosen from the data" if recipe.lam is None else "set by hand"
        factor = f", and multiplied by {_spelled(recipe.strength)}" * (recipe.strength != 1)
        sentences.append(f"The weight λ was {origin}{factor}.")
    if recipe.calibration:
        sentences.append("One calibration, measured on a reference file, served all files.")
    for one in estimates:
        which = f" for channel {one['channel'] + 1}" * (len(estimates) > 1)
        psf = one.get("psf")
        shape = [f"PSF: {told(PSF.choose(psf))}"] if isinstance(psf, dict) else []
        sentences.append(f"The values{which} were: {'; '.join([*_values(one), *shape])}.")
    if edits := [f"{n} {what}" for what, n in metadata.get("edited", {}).items() if n]:
        sentences.append(f"Points were edited by hand: {', '.join(edits)}.")
    references = (f"[{k}] {reference}." for k, reference in enumerate(cited, 1))
    return "\n".join([" ".join(sentences), *[""] * bool(cited), *references])


_VALUES = {"lam": "λ", "iterations": "iterations", "gain": "camera gain", "offset": "offset"}
_VALUES |= {"read": "read noise", "fwhm": "FWHM in nm", "widths": "spot σ in pixels"}


def _values(estimates: Mapping[str, Any]) -> Iterator[str]:
    return (f"{words} {_spelled(estimates[k])}" for k, words in _VALUES.items() if estimates.get(k))


def _spelled(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):g}"
    if isinstance(value, Sequence) and not isinstance(value, str):
        return ", ".join(map(_spelled, value))
    if isinstance(value, Settings):
        return value.label if isinstance(value, Choice) else "from an image"
    return getattr(value, "name", str(value))
