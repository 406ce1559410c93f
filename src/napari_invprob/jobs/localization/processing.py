"""What is done to a table of molecules afterwards."""

from typing import Any, Literal

from napari_invprob.errors import Finding, InputError, findings_to, note, report
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.localizations import rendering
from napari_invprob.localizations.cross_correlation import drift_by_correlation
from napari_invprob.localizations.drift import Drift
from napari_invprob.localizations.fiducials import drift_from_fiducials
from napari_invprob.localizations.filtering import passing
from napari_invprob.localizations.merging import merge
from napari_invprob.points import Points
from napari_invprob.settings import Length, Settings, setting
from napari_invprob.stack import Stack

BESIDE_NM = 500.0
"""The gap between the field and its side view."""
_OF_PICTURES = ("style", "view", "render_pixel")


class Processing(Settings):
    """Filter, correct the drift, and merge, in that order. A step that is left blank is skipped.

    Lengths are in nm. Every step takes `z [nm]` into account, if the table has it.

    >>> table = Points({"frame": [1, 2, 2], "x [nm]": [10, 20, 900], "y [nm]": [0, 0, 0]})
    >>> Processing(filter="x < 500", merge_radius=40).apply(table)["x"].tolist()
    [15.0]
    """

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
    fiducials: bool = setting(
        False, "Drift from beads", "Correct drift by following beads that are seen in most frames."
    )
    merge_radius: Length | None = setting(
        None,
        "Merge within",
        "Join a molecule across consecutive frames. About three times the uncertainty suits.",
        unit="nm",
        blank="no merging",
    )
    merge_radius_z: Length | None = setting(
        None,
        "Merge within z",
        "How far apart in depth the detections of one molecule may be.",
        unit="nm",
        blank="from the uncertainty",
        advanced=True,
    )
    merge_gap: int = setting(
        0, "Merge gap", "Dark frames that merging bridges.", unit="frames", advanced=True, ge=0
    )
    view: Literal["top", "depth", "xz", "yz"] = setting(
        "top", "View", "'depth' colours the molecules by z; 'xz' and 'yz' show them from the side."
    )
    style: Literal["gaussian", "histogram"] = setting(
        "gaussian",
        "Picture",
        "'gaussian' draws each molecule as wide as its uncertainty.",
        advanced=True,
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
        return bool(self.filter or self.drift_segments or self.fiducials or self.merge_radius)

    def apply(self, points: Points) -> Points:
        """A new table. Its metadata lists what was done under `processing`, with the `drift` that
        was taken out, and gains any `findings`."""
        if self.fiducials and self.drift_segments:
            raise InputError("Drift comes from --fiducials or from --drift-segments. Give one.")
        if not self.changes_table:
            return points
        findings: list[Finding] = []
        with findings_to(findings.append):
            points, drift = self._applied(points)
        for finding in findings:
            report(finding)
        left_out = (*_OF_PICTURES, *(() if drift else ("drift_segments", "fiducials")))
        done = {k: v for k, v in self.to_dict().items() if k not in left_out and v is not False}
        added: dict[str, list[Any]] = {
            "processing": [done | {"drift": drift.to_dict()} if drift else done],
            "findings": [finding.stored() for finding in findings],
        }
        lists = {key: [*points.metadata.get(key, []), *new] for key, new in added.items() if new}
        return points.replace(metadata={**points.metadata, **lists})

    def _applied(self, points: Points) -> tuple[Points, Drift | None]:
        kept = points.select(passing(points, self.filter)) if self.filter else points
        drift = None
        if self.fiducials:  # They are brighter than molecules, so a filter may well remove them.
            drift = drift_from_fiducials(points)
        elif self.drift_segments:
            drift = drift_by_correlation(kept, self.drift_segments)
        if drift:
            kept = drift.undone(kept)
        if self.merge_radius:
            kept = merge(kept, self.merge_radius, self.merge_gap, self.merge_radius_z)
        return kept, drift

    def render(self, points: Points) -> Stack:
        """A picture of the field of view. Its metadata has `corner_nm`, the outer corner of its
        first pixel along its rows and its columns.

        The rows of a side view run along z. The `depth` view is RGB, and its `depth_range_nm` has
        the z of blue and of red.
        """
        (corner, size), smooth = points.extent, self.style == "gaussian"
        pixel = self.render_pixel or rendering.natural_pixel(size, points.pixel_size_nm)
        # A molecule just outside the field still casts light into it.
        far = (abs(points.positions - corner - size / 2) > size).any(axis=1)
        if far.any():
            cause = "{count} molecule(s) lie far from the others, and are not in the picture."
            note(cause, code="stray-molecules", count=int(far.sum()))
            points = points.select(~far)
            corner, size = points.extent
        facts: dict[str, Any] = {}
        if self.view == "top":
            rendering.draw(image := rendering.canvas(size, pixel), points, corner, pixel, smooth)
        elif self.view == "depth":
            limits = rendering.depth_range(points)
            image = rendering.coloured_by_depth(points, pixel, smooth, limits)
            facts["depth_range_nm"] = list(limits)
        else:
            across: Literal["x", "y"] = "x" if self.view == "xz" else "y"
            image, corner = rendering.side_view(points, pixel, smooth, across)
        return Stack(
            image,
            "YXS"[: image.ndim],
            dict.fromkeys("YX", pixel / 1000),
            name=f"{points.name} {'picture' if self.view == 'top' else self.view}",
            metadata={**points.metadata, **facts, "corner_nm": corner.tolist(), "view": self.view},
        )


def latest_drift(points: Points) -> Drift | None:
    """The drift that the last `Processing` took out of a table, if it did."""
    last = (points.metadata.get("processing") or [{}])[-1]
    return Drift.from_dict(last["drift"]) if "drift" in last else None


def drift_plot(drift: Drift) -> Plot:
    paths = sorted(drift.shifts.items())
    curves = [Curve(name[0], list(zip(drift.frames, path, strict=True))) for name, path in paths]
    return Plot("frame", "drift, nm", curves)
