"""Non-negative TV on 512²: time to a 1e-3 objective gap, beside PyProximal and SCICO.

All three minimise the same periodic objective in float32 from the same start. The peers get the
best parameters of a grid search; ADMM here gets none. No time includes compilation.
"""

import os
import sys

THREADS = int(sys.argv[1]) if len(sys.argv) > 1 else 1
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])  # Binds JAX and BLAS too.

from functools import partial  # noqa: E402
from itertools import product  # noqa: E402

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pylops  # noqa: E402
import pyproximal  # noqa: E402
import scico.functional  # noqa: E402
import scico.linop  # noqa: E402
import scico.loss  # noqa: E402
import scico.optimize.admm  # noqa: E402
import scipy.fft  # noqa: E402
from common import airy, fastest, kernel_of, real_images  # noqa: E402

from napari_invprob.costs import LeastSquares, MixedNorm21, NonNegative  # noqa: E402
from napari_invprob.operators import Convolution, Gradient  # noqa: E402
from napari_invprob.solvers import ADMM, AutoSolver  # noqa: E402

GAP = 1e-3
truth = real_images()["neuron"]
shape, n = truth.shape, truth.size
kernel = kernel_of(airy(), shape)
H = Convolution(kernel, shape)
sigma = float(np.sqrt(np.mean(H(truth) ** 2) / 10))
y = H(truth) + sigma * np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
lam = 0.3 * sigma


def objective():
    fit = LeastSquares(y) @ Convolution(kernel, shape)
    return fit + lam * MixedNorm21() @ Gradient(shape) + NonNegative()


cost = objective()
minimum = cost(ADMM(iterations=3000, tol=0).solve(cost, y).x)


def ours():
    for iterate in AutoSolver(tol=0).iterate(objective(), y):
        yield iterate.x


def linear(forward, adjoint, rows):
    return pylops.FunctionOperator(
        lambda v: forward(v).ravel(), lambda v: adjoint(v).ravel(), rows, n, dtype="float32"
    )


def filtered(v, transfer):
    spectrum = scipy.fft.rfft2(v.reshape(shape), workers=THREADS)
    return scipy.fft.irfft2(spectrum * transfer, shape, workers=THREADS)


def pylops_operators():
    """The blur and the periodic gradient from PyLops' own parts, as its tutorials build them."""
    F = pylops.signalprocessing.FFT2D(shape, real=True, engine="scipy", dtype="float32")
    blur = F.H @ pylops.Diagonal(H.transfer.astype("complex64").ravel(), dtype="complex64") @ F
    one = pylops.Identity(n, dtype="float32")
    steps = [pylops.Roll(shape, axis, -1, dtype="float32") - one for axis in (0, 1)]
    return pylops.VStack([blur.toreal(), *steps], dtype="float32"), 1.0


def handmade_operators(balance):
    """Faster ones, with the gradient scaled by `balance` to give it a dual step of its own."""

    def gradient(v):
        v = v.reshape(shape)
        return balance * np.stack([np.roll(v, -1, axis) - v for axis in (0, 1)])

    def divergence(v):
        v = v.reshape(2, *shape)
        return balance * (np.roll(v[0], 1, 0) - v[0] + np.roll(v[1], 1, 1) - v[1])

    blur = linear(lambda v: filtered(v, H.transfer), lambda v: filtered(v, H.transfer.conj()), n)
    return pylops.VStack([blur, linear(gradient, divergence, 2 * n)]), balance


def pyproximal_primal_dual(tau, K, balance):
    terms = [pyproximal.L2(b=y.ravel()), pyproximal.L21(ndim=2, sigma=lam / balance)]
    solver = pyproximal.optimization.cls_primaldual.PrimalDual()
    mu = 0.99 / (tau * max(1, 8 * balance**2))
    state = solver.setup(
        pyproximal.Box(lower=0.0), pyproximal.VStack(terms, nn=[n, 2 * n]), K, y.ravel(), tau, mu
    )
    while True:
        state = solver.step(*state)
        yield state[0].reshape(shape)


def scico_admm(rho_tv, rho_positive, alpha=1.8):
    """SCICO's ADMM with its exact Fourier solve; built once, so that its compiled code is kept."""
    centre = tuple(k // 2 for k in kernel.shape)
    A = scico.linop.CircularConvolve(jnp.asarray(kernel), shape, h_center=centre, jit=True)
    solver = scico.optimize.admm.ADMM(
        f=scico.loss.SquaredL2Loss(y=jnp.asarray(y), A=A),
        g_list=[lam * scico.functional.L21Norm(), scico.functional.NonNegativeIndicator()],
        C_list=[
            scico.linop.FiniteDifference(shape, circular=True, jit=True),
            scico.linop.Identity(shape),
        ],
        rho_list=[rho_tv, rho_positive],
        alpha=alpha,
        x0=jnp.asarray(y),
        subproblem_solver=scico.optimize.admm.CircularConvolveSolver(),
    )

    def steps():
        solver.x = jnp.asarray(y)
        solver.z_list, solver.z_list_old = solver.z_init(solver.x)
        solver.u_list = solver.u_init(solver.x)
        while True:
            solver.step()
            yield solver.x

    return steps


def iterations_to_gap(steps, limit):
    for count, x in zip(range(1, limit + 1), steps(), strict=False):
        if cost(np.maximum(np.asarray(x, np.float32), 0)) <= minimum * (1 + GAP):
            return count
    return limit + 1


def tuned(make, grid, limit):
    best = None
    for parameters in grid:
        steps = make(*parameters)
        if (count := iterations_to_gap(steps, limit)) <= limit:
            best, limit = (steps, count, parameters), count - 1
    return best


def timed(steps, count):
    def work():
        for _, x in zip(range(count), steps(), strict=False):  # noqa: B007
            pass
        np.asarray(x)

    return work


contenders = {
    "napari-invprob": (ours, iterations_to_gap(ours, 500), "automatic"),
    "PyProximal": tuned(
        lambda tau: partial(pyproximal_primal_dual, tau, *pylops_operators()),
        product((0.35, 0.5, 0.25, 0.18, 0.7, 1)),
        1000,
    ),
    "PyProximal, handmade operators": tuned(
        lambda tau, balance: partial(pyproximal_primal_dual, tau, *handmade_operators(balance)),
        product((0.5, 0.35, 0.7, 1), (0.7, 0.5, 0.35, 1)),
        1000,
    ),
    "SCICO": tuned(
        scico_admm, product((0.5, 0.25, 0.35, 0.7, 1), (0.03, 0.01, 0.1), (1.8, 1.9)), 300
    ),
}
times = fastest({name: timed(steps, count) for name, (steps, count, _) in contenders.items()}, 9)
print(f"{THREADS} thread(s)\n| solver | parameters | iterations | seconds | ratio |")
for name, (_, count, parameters) in contenders.items():
    ratio = times[name] / times["napari-invprob"]
    print(f"| {name} | {parameters} | {count} | {times[name]:.3f} | {ratio:.1f} |")
