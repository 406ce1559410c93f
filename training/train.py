"""Train the learned regularizer, on planes and then on volumes, and write its weights.

    python training/train.py [--only planes|volumes] [--steps N] [--batch N]

It needs PyTorch. Run again, it goes on from the checkpoint in --work.
"""

import argparse
import math
import os
import time
from collections import defaultdict
from pathlib import Path

import torch
from exposures import Simulator, drawn
from safetensors.torch import load_file, save_file
from torch.nn import functional

from napari_invprob.learned import network as layers
from napari_invprob.learned.stages import INPUTS, OUTPUTS, STAGES, estimates

PACKAGE = Path(layers.__file__).parent
_AXES = (1, 2, 3)
_STEPS, _RATES = {"planes": 8400, "volumes": 4000}, {"planes": 0.006, "volumes": 0.004}


class Network(layers.Network):
    """The same layers through PyTorch's kernels, in bfloat16 on a GPU."""

    def __call__(self, stage, inputs, hidden):
        if not hidden.is_cuda:
            return super().__call__(stage, inputs, hidden)
        with torch.autocast("cuda", torch.bfloat16, cache_enabled=False):
            outputs, hidden = super().__call__(stage, inputs, hidden.bfloat16())
        return outputs.float(), hidden

    def relu(self, x):
        return torch.relu(x)

    def dense(self, name, x):
        return functional.linear(x, self.weights[name].T, self.weights[name + ".bias"])

    def conv(self, name, x):
        return self._convolved(name, x.flatten(0, 1), (3, 3)).reshape(x.shape)

    def along_z(self, name, x):
        return self._convolved(name, x.flatten(2, 3), (3, 1)).reshape(x.shape)

    def _convolved(self, name, x, taps):
        kernel = self.weights[name].reshape(*taps, x.shape[-1], -1).permute(3, 2, 0, 1)
        kernel = kernel.contiguous(memory_format=torch.channels_last)
        bias, padding = self.weights[name + ".bias"], [n // 2 for n in taps]
        return functional.conv2d(x.permute(0, 3, 1, 2), kernel, bias, 1, padding).permute(
            0, 2, 3, 1
        )


def first_weights(volume):
    """Each residual branch, and the output, begins at zero."""
    weights = {}
    for name, (inputs, outputs) in layers.shapes(STAGES, INPUTS, OUTPUTS, volume).items():
        silent = name.endswith((".b", ".z", "out"))
        weights[name] = torch.randn(inputs, outputs) * (0 if silent else inputs**-0.5)
        weights[name + ".bias"] = torch.zeros(outputs)
    return weights


def loss_of(network, simulator):
    """The logarithm of each patch's squared error, so that a dB counts alike in all of them.

    The error of the result blurred again counts too, and so do the earlier stages, which the panel
    shows. The expected error is fitted by its Gaussian likelihood.
    """
    with torch.no_grad():
        exposure, truth, noise = simulator()
    grid, floor = simulator.grid, (0.05 * noise) ** 2

    def size(error, floor):
        return (error.square().mean(_AXES, keepdim=True) + floor).log().mean()

    _, *earlier, last = estimates(network, exposure, grid)
    error = last.image - truth
    blurred = grid.image(exposure.transfer * grid.spectrum(error))
    expected = last.error.square() + floor
    likelihood = ((error.detach().square() + floor) / expected + expected.log()).mean()
    loss = size(error, floor) + 0.3 * size(blurred, floor) + 0.03 * likelihood
    loss = loss + 0.05 * sum(size(one.image - truth, floor) for one in earlier)
    return loss, (size(exposure.light - truth, floor) - size(error, floor)).detach()


class Muon(torch.optim.Optimizer):
    """Momentum whose singular values are brought near to one by Newton-Schulz steps (Jordan et al.,
    "Muon: an optimizer for hidden layers in neural networks"). PyTorch's own takes one matrix at a
    time and in bfloat16, which is slow on a GPU and on most processors."""

    def __init__(self, matrices, lr):
        alike = defaultdict(list)
        for matrix in matrices:
            alike[matrix.shape].append(matrix)
        super().__init__([{"params": group} for group in alike.values()], {"lr": lr})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            matrices = group["params"]
            slope, state = torch.stack([m.grad for m in matrices]), self.state[matrices[0]]
            momentum = state.setdefault("momentum", torch.zeros_like(slope)).lerp_(slope, 0.05)
            x, tall = slope.lerp(momentum, 0.95), slope.shape[1] > slope.shape[2]
            x = x.mT if tall else x
            x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
            for _ in range(5):
                gram = x @ x.mT
                x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
            torch._foreach_mul_(matrices, 1 - 0.02 * group["lr"])
            torch._foreach_add_(matrices, (x.mT if tall else x).unbind(), alpha=-group["lr"])


def train(kind, options):
    volume, device = kind == "volumes", options.device
    stock_file, checkpoint = (options.work / f"{kind}-{part}.pt" for part in ("stock", "state"))
    if not stock_file.exists():
        count = options.layers // (6 if volume else 1)
        torch.save(drawn(volume, count, options.seed, options.workers), stock_file)
    stock = {name: values.to(device) for name, values in torch.load(stock_file).items()}
    torch.manual_seed(options.seed)
    weights = first_weights(volume)
    if start := options.start or (volume and options.out / "planes.safetensors"):
        weights |= load_file(start)
    weights = {name: w.float().to(device).requires_grad_() for name, w in weights.items()}
    inner = [name for name, w in weights.items() if w.ndim == 2 and not name.endswith("out")]
    steps, rate = options.steps or _STEPS[kind], options.rate or _RATES[kind]
    rates = rate, rate / 5
    optimizers = [
        Muon([weights[name] for name in inner], rates[0]),
        torch.optim.Adam([w for n, w in weights.items() if n not in inner], rates[1], (0.9, 0.98)),
    ]
    done = 0
    if checkpoint.exists():
        done, values, states = torch.load(checkpoint, map_location=device)
        for name, value in values.items():
            weights[name].data = value
        for optimizer, state in zip(optimizers, states, strict=True):
            optimizer.load_state_dict(state)

    side = options.side
    shapes = [(1, side, side)]
    if volume:
        shapes = [(depth, 48, 48) for depth in (24, 16, 8)]
    network, pixels = Network(weights), options.batch * side**2
    simulators = [Simulator(stock, shape, max(pixels // math.prod(shape), 1)) for shape in shapes]
    gains, began, saved = [], time.monotonic(), time.monotonic()
    progress = done / steps
    while progress < 1:
        torch.manual_seed(options.seed * 10**9 + done)
        loss, gain = loss_of(network, simulators[done % len(simulators)])
        slopes = torch.autograd.grad(loss, list(weights.values()))
        for values, slope in zip(weights.values(), slopes, strict=True):
            values.grad = slope
        if not torch.nn.utils.clip_grad_norm_(weights.values(), 2.0).isfinite():
            done += 1
            continue
        for optimizer, rate in zip(optimizers, rates, strict=True):
            for group in optimizer.param_groups:
                group["lr"] = rate * min((done + 1) / 100, 1, (1 - progress) / 0.8)
            optimizer.step()
        done, now = done + 1, time.monotonic()
        progress = max(done / steps, (now - began) / (60 * options.minutes))
        gains.append(gain)
        if now - saved > 45 or progress >= 1:
            decibels = 10 / math.log(10) * torch.stack(gains).mean().item()
            print(f"{kind}: step {done}, {now - began:.0f} s, {decibels:.2f} dB over the data")
            values = {name: w.detach() for name, w in weights.items()}
            torch.save((done, values, [one.state_dict() for one in optimizers]), checkpoint)
            halves = {name: w.half().cpu().contiguous() for name, w in values.items()}
            save_file(halves, options.out / f"{kind}.safetensors")
            gains, saved = [], now


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["planes", "volumes"])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--steps", type=int, help="8400 for planes and 4000 for volumes")
    parser.add_argument("--minutes", type=float, default=math.inf, help="end sooner, after these")
    parser.add_argument("--batch", type=int, default=8, help="planes in a step")
    parser.add_argument("--side", type=int, default=64, help="pixels along a side of each")
    parser.add_argument("--rate", type=float, help="0.006 for planes and 0.004 for volumes")
    parser.add_argument("--layers", type=int, default=2000, help="structures that are drawn")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--start", type=Path, help="weights to begin from")
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    parser.add_argument("--out", type=Path, default=PACKAGE)
    options = parser.parse_args()
    for folder in (options.work, options.out):
        folder.mkdir(parents=True, exist_ok=True)
    torch.backends.cudnn.benchmark = True
    for kind in [options.only] if options.only else ["planes", "volumes"]:
        train(kind, options)


if __name__ == "__main__":
    main()
