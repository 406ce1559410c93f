"""What is done to a table of molecules afterwards."""

from typing import Literal

from napari_invprob.analysis import rendering
from napari_invprob.analysis.drift import drift
from napari_invprob.analysis.filtering import passing
from napari_invprob.analysis.merging import merge
from napari_invprob.points import Points, X, Y
from napari_invprob.settings import Length, Settings, setting
from napari_invprob.stack import Stack


class Processing(Settings):
    """Filter, correct the drift, and merge, in that order. A step that is left blank is skipped."""

    filter: str | None = setting(
        None,
        "Keep",
        "Conditions on any columns, as in: intensity > 500 and uncertainty < 20",
        blank="all",
    )
    drift_segments: int | None = setting(
        None,
        "Drift segments",
        "Correct drift by cross-correlating so many parts of the movie. Try 10.",
        blank="no correction",
        ge=2,
        le=200,
    )
    merge_radius: Length | None = setting(
        None,
        "Merge within",
        "Join a molecule across consecutive frames. About three times the uncertainty suits.",
        unit="nm",
        blank="no merging",
    )
    merge_gap: int = setting(
        0, "Merge gap", "Dark frames that merging bridges.", unit="frames", advanced=True, ge=0
    )
    style: Literal["gaussian", "histogram"] = setting(
        "gaussian", "Picture", "'gaussian' draws each molecule as wide as its uncertainty."
    )
    render_pixel: Length | None = setting(
        None,
        "Picture pixel",
        "Pixel size of the picture.",
        unit="nm",
        blank="automatic",
        advanced=True,
    )

    @property
    def changes_table(self) -> bool:
        return bool(self.filter or self.drift_segments or self.merge_radius)

    def apply(self, points: Points) -> Points:
        """A new table. Its metadata lists what was done."""
        if self.filter:
            points = points.select(passing(points, self.filter))
        if self.drift_segments:
            y, x = (points.positions - drift(points, self.drift_segments)).T
            points = points.replace(columns={**points.columns, X: x, Y: y})
        if self.merge_radius:
            points = merge(points, self.merge_radius, self.merge_gap)
        if not self.changes_table:
            return points
        done = {k: v for k, v in self.to_dict().items() if k not in ("style", "render_pixel")}
        history = [*points.metadata.get("processing", []), done]
        return points.replace(metadata={**points.metadata, "processing": history})

    def render(self, points: Points) -> Stack:
        """A picture of the field of view. Its metadata has its outer corner, y and x, in nm."""
        corner, size = points.extent
        pixel = self.render_pixel or rendering.natural_pixel(size, points.pixel_size_nm)
        image = rendering.canvas(size, pixel)
        rendering.draw(image, points, corner, pixel, smooth=self.style == "gaussian")
        sizes = dict.fromkeys("YX", pixel / 1000)
        metadata = {**points.metadata, "corner_nm": corner.tolist()}
        return Stack(image, "YX", sizes, name=f"{points.name} picture", metadata=metadata)
