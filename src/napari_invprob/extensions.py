"""Operators, regularizers, solvers and modalities of the user's own."""

from importlib.metadata import entry_points

from napari_invprob.errors import InputError, explain, warn

GROUP = "napari_invprob"


def register[C: type](option: C) -> C:
    """Offer a class of your own in recipes and panels, also in those that are open.

    Args:
        option: A subclass of `Part`, `Regularizer`, `Solver` or `AssembledJob` that sets `name`.

    Returns:
        The same class, so that this serves as a decorator.

    >>> @invprob.register
    ... class PatientADMM(ADMM):
    ...     name = "patient-admm"
    ...     iterations: int = invprob.setting(5000, "Iterations")
    >>> invprob.Recipe(solver="patient-admm").solver.iterations
    5000
    """
    from napari_invprob.settings import Choice  # The package imports this module at once.

    if not (issubclass(option, Choice) and hasattr(option, "options") and "name" in vars(option)):
        raise InputError(
            "Register a subclass of Part, Regularizer, Solver or AssembledJob that sets `name`."
        )
    taken = option.options.get(option.name)
    if taken and taken.__module__.startswith("napari_invprob."):
        raise InputError(f"The {option.noun} {option.name!r} is built in. Choose another name.")
    if missing := sorted(option.__abstractmethods__):
        raise InputError(f"{option.__name__} has to define {', '.join(missing)}.")
    if "label" not in vars(option):  # It was given its name after its definition.
        option.label = option.name
    option.register(option)
    return option


def load_installed() -> None:
    """Import the modules that installed packages name as entry points."""
    for point in entry_points(group=GROUP):
        try:
            point.load()
        except Exception as error:  # One broken package must not take the plugin down.
            cause = f"The extension {point.name!r} could not be loaded. {explain(error)}"
            warn(cause, "Upgrade or remove its package.", code="broken-extension")
