"""A user's own denoiser as a regularizer."""

from contextlib import suppress

from napari_invprob.costs.implicit import Denoise
from napari_invprob.errors import InputError
from napari_invprob.extensions import register
from napari_invprob.jobs.components.implicit import Denoiser


def denoiser[F: Denoise](function: F) -> F:
    """Offer a denoiser as a regularizer, under the function's name, for every image job.

    It becomes the prox of plug-and-play ADMM, and λ is chosen from the data as for any other.

    Args:
        function: It takes a float32 image or volume, and the standard deviation of its noise in the
            same units. It returns a cleaner array of that shape.

    Returns:
        The same function, so that this serves as a decorator.

    >>> from skimage.restoration import denoise_wavelet
    >>> @invprob.denoiser
    ... def shrunk(image, sigma):
    ...     return denoise_wavelet(image, sigma=sigma, rescale_sigma=False)
    >>> print(invprob.Recipe(regularizer="shrunk").regularizer)
    shrunk
    >>> del invprob.Regularizer.options["shrunk"]
    """
    name = getattr(function, "__name__", "")
    if not (callable(function) and name.isidentifier()):
        raise InputError("Give a function that has a name, as one made by `def` has.")
    members = {
        "name": name,
        "denoise": staticmethod(function),
        "__doc__": function.__doc__ or Denoiser.__doc__,
        # Checkpoints and workers find the class by these, as an attribute of the function.
        "__module__": function.__module__ or "__main__",
        "__qualname__": f"{name}.regularizer",
    }
    regularizer = register(type(name, (Denoiser,), members))
    with suppress(AttributeError):
        function.regularizer = regularizer  # type: ignore[attr-defined]
    return function
