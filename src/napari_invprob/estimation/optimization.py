"""Minima of costly functions of a few numbers. Each search pauses between its evaluations."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence

import numpy as np

from napari_invprob.parallel import side_by_side
from napari_invprob.steps import Steps

type Point = Mapping[str, float]


def vertex(below: float, here: float, above: float) -> float:
    """Where the parabola through three evenly spaced values is lowest, in steps from the middle
    one: (below − above) / (2 (below − 2 here + above)). It goes at most two steps downhill.

    >>> vertex(3, 0, 1), vertex(3, 2.5, 1)
    (0.25, 2.0)
    """
    bend = max(float(below - 2 * here + above), 1e-300)
    return min(max(float(below - above) / bend / 2, -2.0), 2.0)


def walk(
    cost: Callable[[int], Steps[float]],
    starts: Iterable[int],
    enough: Callable[[int, dict[int, float]], bool],
) -> Steps[tuple[float, float]]:
    """The place and the value of a local minimum of a function of whole steps.

    From the better of two neighbouring `starts` it goes downhill, and ends on the vertex of a
    parabola. It ends early, on the best whole step, if that and the costs so far are `enough`.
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
        if enough(best, costs):
            return best, costs[best]


class DerivativeFreeFit:
    """Least squares over a few numbers, when each residual is costly and has no derivative.

    It takes Gauss-Newton steps on log(mean residual²) + ridge · ‖point‖², in a trust region. The
    Jacobian is fitted to the residuals so far, the nearer ones above all, so a step takes one
    evaluation (Cartis and Roberts, "A derivative-free Gauss-Newton method"). The numbers are
    scaled so that 1 is a fair step, and those that a point leaves out are 0. Some have to stay
    `negative` or 0.
    """

    def __init__(
        self,
        residual: Callable[[Point], Steps[np.ndarray]],
        ridge: float,
        negative: Container[str] = (),
    ) -> None:
        self.residual, self.ridge, self.negative = residual, ridge, negative
        self.points: list[Point] = []
        self.residuals: list[np.ndarray] = []
        self.costs: list[float] = []

    @property
    def best(self) -> Point:
        return self.points[int(np.argmin(self.costs))]

    @property
    def cost(self) -> float:
        return min(self.costs)

    def add(self, point: Point, residual: np.ndarray) -> None:
        self.points.append(point)
        self.residuals.append(residual.ravel())
        size = sum(value**2 for value in point.values())
        self.costs.append(
            float(np.log(np.mean(residual**2, dtype=float) + 1e-30)) + self.ridge * size
        )

    def forget(self) -> None:
        """Keep only the best point, so that the slopes come from those that are tried next."""
        best = slice(k := int(np.argmin(self.costs)), k + 1)
        self.points, self.costs = self.points[best], self.costs[best]
        self.residuals = self.residuals[best]

    def evaluate(self, point: Point) -> Steps[None]:
        self.add(point, (yield from self.residual(point)))

    def evaluate_all(self, points: Sequence[Point]) -> Steps[None]:
        """They are evaluated side by side."""
        residuals = yield from side_by_side([self.residual(point) for point in points])
        for point, residual in zip(points, residuals, strict=True):
            self.add(point, residual)

    def probe(self, steps: Point) -> Steps[None]:
        """Try each of these steps from the best point, on its own."""
        start = self.best
        return self.evaluate_all([{**start, k: start.get(k, 0) + v} for k, v in steps.items()])

    def walk(self, name: str) -> Steps[None]:
        """Try a step each way from 0, and go on in the better direction while the cost falls."""
        yield from self.evaluate_all([{name: -1}, {name: 1}])
        for size in (2, 3.5, 5.5):
            before = self.best
            if name in before:
                yield from self.evaluate({name: np.copysign(size, before[name])})
            if self.best is before:
                return

    def descend(self, most: int, least_gain: float) -> Steps[None]:
        """Take at most so many steps, while they promise to lower the cost by `least_gain`."""
        radius = 1.5
        for _ in range(most):
            point, promised = self._proposal(radius)
            if promised < least_gain:
                return
            before = self.cost
            yield from self.evaluate(point)
            gained = before - self.costs[-1]
            radius *= 1.4 if gained > 0.6 * promised else 1 if gained > 0 else 0.5

    def extend(self, probes: Sequence[Point], most: int, least_gain: float) -> Steps[None]:
        """Try further numbers. Unless they lower the cost by `least_gain`, they are forgotten."""
        start, before, count = self.best, self.cost, len(self.points)
        yield from self.evaluate_all([{**start, **probe} for probe in probes])
        yield from self.descend(most, least_gain / 2)
        if before - self.cost < least_gain:
            del self.points[count:], self.residuals[count:], self.costs[count:]

    def _proposal(self, radius: float) -> tuple[Point, float]:
        every = sorted({name for point in self.points for name in point})
        places = np.array([[point.get(name, 0) for name in every] for point in self.points])
        best = int(np.argmin(self.costs))
        slope, curvature = self._model(places, best)
        here, highest = places[best], [0 if n in self.negative else np.inf for n in every]
        free = (here < highest) | (slope > 0)
        step = np.zeros(len(every))
        for damping in (0, *np.geomspace(1e-4, 1e3, 60)):
            system = curvature[free][:, free] + damping * np.eye(free.sum())
            step[free] = -np.linalg.solve(system, slope[free])
            if np.linalg.norm(step) <= radius:
                break
        step = np.minimum(here + step, highest) - here
        moved = dict(zip(every, (here + step).tolist(), strict=True))
        return moved, float(-2 * slope @ step - step @ curvature @ step)

    def _model(self, places: np.ndarray, best: int) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient and half the Hessian of the cost at the best point."""
        here, moves = self.residuals[best], places - places[best]
        changes = (np.array(self.residuals) - here) / np.linalg.norm(here)
        weights = 1 / (0.3 + np.sum(moves**2, axis=1))
        mixture = np.linalg.pinv(weights[:, None] * moves, 1e-4) * weights
        jacobian = mixture.astype(np.float32) @ changes
        curvature = jacobian @ jacobian.T
        # Noise in the residuals adds to that curvature, so the costs themselves set its scale.
        rises = np.array([np.mean(r**2) for r in self.residuals]) / np.mean(here**2) - 1
        bends = np.einsum("ij,jk,ik->i", moves, curvature, moves)
        left = weights * (np.eye(len(moves)) - moves @ mixture).T
        scale = (bends @ left @ (rises @ left) + 1e-6) / (np.sum((bends @ left) ** 2) + 1e-6)
        scale = min(max(scale, 0.25), 1.5)
        slope = mixture @ (rises - scale * bends) / 2 + self.ridge * places[best]
        return slope, scale * curvature + self.ridge * np.eye(len(slope))
