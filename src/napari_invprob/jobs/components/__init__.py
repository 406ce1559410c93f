"""What a recipe says besides its job: the noise model, regularizer, constraint, solver and λ."""

from napari_invprob.jobs.components import implicit  # noqa: F401
from napari_invprob.jobs.components.constraints import Constraint
from napari_invprob.jobs.components.noise_models import NoiseModel
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.settings import Settings, setting
from napari_invprob.solvers import Solver


class Components(Settings):
    """The part of a recipe that its job is shown."""

    noise: NoiseModel = setting("auto", "Noise", "How the data scatter around their mean.")
    regularizer: Regularizer = setting("auto", "Regularizer", "What a plausible image is like.")
    constraint: Constraint = setting(
        "auto", "Constraint", "Which values are allowed.", advanced=True
    )
    solver: Solver = setting("auto", "Solver", "The method that finds the result.")
    strength: float = setting(
        1.0,
        "Strength",
        "Multiplies the λ chosen from the data: more is smoother or sparser, less is noisier.",
        ge=0,
    )
    lam: float | None = setting(
        None,
        "Fixed λ",
        "The absolute weight of the regularizer, in place of the one chosen from the data.",
        blank="from the data",
        advanced=True,
        ge=0,
    )
    screen: bool = setting(
        True,
        "Screen the data",
        "Find padding, blank planes, hot and dead pixels, cosmic rays and saturation, and keep them"
        " from spoiling the result. Undo stripes, ripple, shifted lines and uneven planes.",
        advanced=True,
    )
