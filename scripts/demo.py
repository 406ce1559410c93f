"""What `scripts/start` does with no display: reconstruct the sample, and draw before and after."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import napari_invprob as invprob
from napari_invprob.cli import main

folder = Path(sys.argv[1])
data, result = folder / "data.tif", folder / "data_deconvolved.tif"
print("There is no display, so the sample is reconstructed without napari.", flush=True)
for command in (["simulate", "cell"], ["run", str(folder / "recipe.toml"), str(data)]):
    if status := main([*command, "-o", str(folder), "--overwrite"]):
        sys.exit(status)

figure = Figure(figsize=(10, 5.2), layout="constrained")
for axes, title, path in zip(
    figure.subplots(1, 2), ("Before", "After"), (data, result), strict=True
):
    image = invprob.read(path).data[0]
    axes.imshow(image, cmap="gray", vmax=0.6 * image.max())
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(folder / "before-after.png", dpi=120)
print(f"Result:  {result}\nPicture: {folder / 'before-after.png'}")
