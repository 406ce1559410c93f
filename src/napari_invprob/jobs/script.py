"""A run as a Python script."""

from pprint import pformat
from textwrap import indent

from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack


def python_script(recipe: Recipe, stack: Stack) -> str:
    """It reads the stack's file; or, where there is none, takes its layer in napari's console.

    Every value goes through `repr`, so that no name can become code.
    """
    source = f"stack_of(napari.current_viewer().layers[{stack.name!r}])"
    imports = "import napari\nfrom napari_invprob.widgets.layers import stack_of\n"
    if stack.path:
        imports, source = "", f"invprob.read({str(stack.path)!r}, axes={stack.axes!r})"
        source += f"\nstack = stack.replace(pixel_size_um={dict(stack.pixel_size_um)!r})"
    settings = "".join(
        f"    {name}={indent(pformat(value, width=90, sort_dicts=False), ' ' * 8).lstrip()},\n"
        for name, value in recipe.anchored().to_dict().items()
    )
    return (
        f"import napari_invprob as invprob\n{imports}\nstack = {source}\n"
        f"recipe = invprob.Recipe(\n{settings})\nresult = invprob.run(recipe, stack)\n"
    )
