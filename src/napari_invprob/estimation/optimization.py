"""Minima of costly functions of a few numbers. Each search pauses between its evaluations."""

from collections.abc import Callable, Container, Iterable

from napari_invprob.steps import Steps


def vertex(below: float, here: float, above: float) -> float:
    """The place of the extremum of the parabola through three evenly spaced values, in steps from
    the middle one: (below − above) / (2 (below − 2 here + above)).

    >>> vertex(3, 0, 1)
    0.25
    """
    bend = below - 2 * here + above
    return float((below - above) / bend / 2) if bend else 0.0


def walk(
    cost: Callable[[int], Steps[float]],
    starts: Iterable[int],
    within: Container[int],
    level: Callable[[dict[int, float]], bool] = lambda costs: False,
) -> Steps[tuple[float, float]]:
    """The place and the value of a local minimum of a function of whole steps.

    From the better of two neighbouring `starts` it goes downhill, and ends on the vertex of a
    parabola. It ends on a whole step if the best is not `within`, or if the costs so far are
    `level` enough.
    """
    costs: dict[int, float] = {}
    while True:
        for step in starts:
            costs[step] = yield from cost(step)
        best = min(costs, key=costs.__getitem__)
        if not (starts := [k for k in (best - 1, best + 1) if k not in costs]):
            below, here, above = (costs[best + k] for k in (-1, 0, 1))
            shift = vertex(below, here, above)
            return best + shift, here - (below - above) * shift / 4
        if best not in within or level(costs):
            return best, costs[best]
