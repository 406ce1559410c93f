"""Batches of simulated exposures, with their truth. They are made where the network trains."""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import instruments
import numpy as np
import specimens
import torch

from napari_invprob.learned.stages import Exposure, Grid

_AXES = (1, 2, 3)
# For planes and for volumes: the shapes of a layer and a PSF, and the margins of a patch.
_SIZES = {
    False: ((1, 192, 192), (1, 49, 49), (0, 32, 32)),
    True: ((44, 96, 96), (23, 25, 25), (16, 16, 16)),
}


def drawn(volume, count, seed, workers):
    """The structures and the PSFs that the batches are put together from."""
    box, support, _ = _SIZES[volume]
    makers = {
        "layers": (partial(specimens.layer, box), count),
        "envelopes": (partial(specimens.envelope, box), count // 8),
        "psfs": (partial(instruments.psfs, support), count // 2),
    }
    with ProcessPoolExecutor(workers) as pool:
        return {
            name: torch.from_numpy(
                np.stack(list(pool.map(make, [[seed, k, i] for i in range(n)], chunksize=8)))
            )
            for k, (name, (make, n)) in enumerate(makers.items())
        }


class Simulator:
    """Each specimen is blurred on a larger grid and then cut, so light comes in from outside."""

    def __init__(self, stock, shape, batch):
        self.stock, self.batch, self.device = stock, batch, stock["layers"].device
        self.grid = Grid(shape, tuple(np.add(shape, _SIZES[shape[0] > 1][2]).tolist()))
        self.shape, self.seen = (batch, *shape), (slice(None), *self.grid.window)
        self.f = [
            torch.tensor(f, dtype=torch.float32).to(self.device) for f in self.grid.frequencies
        ]

    def uniform(self, low=0.0, high=1.0):
        return low + (high - low) * torch.rand(self.batch, 1, 1, 1, device=self.device)

    def between(self, low, high):
        return self.uniform(math.log(low), math.log(high)).exp()

    def chance(self, probability):
        return (self.uniform() < probability).float()

    def pick(self, name):
        """Random parts of the stock, some of them mirrored."""
        stock, index = self.stock[name], []
        for axis, (n, room) in enumerate(zip(self.grid.size, stock.shape[1:], strict=True)):
            along = torch.arange(n, device=self.device).reshape(-1, *[1] * (2 - axis))
            along = torch.where(self.uniform() < 0.5, along, n - 1 - along)
            index.append(along + self.uniform(0, room - n + 0.999).long())
        part = stock[self.uniform(0, len(stock) - 0.01).long(), *index].float()
        return torch.where(self.uniform() < 0.5, part, part.mT)

    def filtered(self, image, transfer):
        spectrum = torch.fft.rfftn(image, dim=self.grid.axes) * transfer
        return torch.fft.irfftn(spectrum, self.grid.size[-len(self.grid.axes) :], self.grid.axes)

    def soft(self, sigma, depth=1.0):
        """The transfer function of a Gaussian."""
        z, y, x = self.f
        return torch.exp(-2 * (math.pi * sigma) ** 2 * ((depth * z) ** 2 + y**2 + x**2))

    def specimen(self):
        image = 0
        for k, odds in enumerate((1, 0.75, 0.45)):
            envelope = self.pick("envelopes") ** self.chance(0.5)
            weight = self.chance(odds) * self.between(0.08, 1.2) if k else 1
            image = image + weight * envelope * self.pick("layers")
        # Labels are grainy. Structures have some size, and those out of focus give a haze.
        grain = self.chance(0.5) * self.between(0.05, 0.5) * torch.randn_like(image)
        image = image * grain.exp()
        size = self.between(0.15, 1.0) * (1 + 2 * self.chance(0.08))
        sharp = self.soft(size, self.between(0.4, 2.5))
        if self.shape[1] > 1:  # A finely sampled stack is smoother along Z than what is drawn.
            sharp = sharp * torch.exp(-2 * (math.pi * self.f[0] * self.uniform(-2, 2).relu()) ** 2)
        haze = self.chance(0.45) * self.between(0.05, 1.5) * self.soft(self.between(1.5, 12))
        image = self.filtered(image, sharp + haze).clamp(min=0)
        image = image / image[self.seen].amax(_AXES, keepdim=True).clamp(min=0.1)
        flat = self.chance(0.06)
        background = self.between(0.003, 0.5) * (1 + 9 * self.chance(0.1))
        shading = 1 + self.chance(0.5) * self.uniform(0, 0.6) * self.filtered(
            self.pick("envelopes"), self.soft(8)
        )
        return (1 - flat) * image + (background * self.chance(0.85) + flat) * shading, flat

    def transfers(self):
        """Of the true PSF, and of the one that is told."""
        stock = self.stock["psfs"]
        kernels = stock[torch.randint(len(stock), (self.batch,), device=self.device)]
        room = [m - n for m, n in zip(self.grid.size, kernels.shape[2:], strict=True)]
        padded = torch.nn.functional.pad(kernels, [k for n in room[::-1] for k in (0, n)])
        centred = padded.roll([-(n // 2) for n in kernels.shape[2:]], (2, 3, 4))
        return torch.fft.rfftn(centred, dim=(2, 3, 4)).unbind(1)

    def colours(self):
        """The noise's true spectrum, and the one that is told. Mild colour goes unnoticed."""
        _, y, x = (torch.sin(math.pi * f) ** 2 for f in self.f)
        across = self.between(0.3, 6)
        down = across * torch.where(self.uniform() < 0.6, 1, self.uniform())
        along = torch.where(self.uniform() < 0.5, across * x + down * y, across * y + down * x)
        strong = self.chance(0.2)
        white = self.between(0.01, 0.5)
        true = white + (1 - white) * torch.exp(-along)
        told = (true ** self.uniform(0.8, 1.15)).clamp(min=1 / 30)
        mild = 1 - self.chance(0.2) * self.uniform(0, 0.2) * (x + y)
        return strong * true + (1 - strong) * mild, strong * told + (1 - strong)

    def __call__(self):
        """An exposure, its truth, its true transfer function and its typical noise."""
        (truth, flat), (transfer, told) = self.specimen(), self.transfers()
        mean = self.filtered(truth, transfer).clamp(min=0)
        usual = self.between(6, 1000)
        photons = torch.where(self.uniform() < 0.6, usual, self.between(1, 4000))
        photons = torch.where(flat * self.chance(0.6) > 0, self.between(1, 8), photons)
        scale = photons / mean[self.seen].amax(_AXES, keepdim=True).clamp(min=0.05)
        truth, mean = scale * truth, scale * mean

        # Frames that were merged, or a camera's maps, make some pixels more precise than others.
        merged = self.chance(0.12)
        precision = 1 + merged * self.uniform(0, 6) * self.pick("envelopes")
        gain = self.chance(0.85)
        read = gain * self.chance(0.7) * self.between(0.02, 10) + (1 - gain) * photons / 4
        shot = torch.poisson(mean * precision) / precision
        # A multiplier's gain varies from photon to photon. Its excess noise acts as a higher gain.
        excess = self.chance(0.25) * self.uniform(0, 0.5)
        spread = gain * excess * shot / precision + read / precision
        noise = gain * (shot - mean) + spread.sqrt() * torch.randn_like(mean)
        gain = gain * (1 + excess)
        colour, told_colour = self.colours()
        typical = (read + gain * mean[self.seen].mean(_AXES, keepdim=True)).sqrt() + 0.1
        light = mean + self.filtered(noise, colour.sqrt()) + self.defects(typical, told)

        understated = self.chance(0.08 + 0.5 * flat) * self.uniform(0.3, 1)
        error = (0.08 * torch.randn_like(flat) + understated * math.log(0.62)).exp() ** 2
        # A fitted offset lies too low, by up to the read noise's variance over the gain.
        shift = self.chance(0.4) * self.uniform() * read * (gain > 0) / gain.clamp(min=1)
        light, truth, read = light + shift, truth + shift, read - gain * shift
        light, precision, saturated = self.masked(light, precision)
        parts = light[self.seen], precision[self.seen], saturated[self.seen]
        exposure = Exposure(*parts, error * read, error * gain, told, told_colour)
        return exposure, truth[self.seen], typical

    def defects(self, noise, transfer):
        """Offsets of lines, and hot pixels where the PSF is too wide to give any."""
        batch, depth, height, _ = shape = self.batch, *self.grid.size
        rows = torch.randn(batch, depth, height, 1, device=self.device).expand(shape)
        rows = torch.where(self.uniform() < 0.5, rows, rows.mT)
        lines = self.chance(0.08) * self.between(0.08, 0.5) * rows
        hot = torch.rand(shape, device=self.device) < self.between(1e-4, 3e-3)
        blurred = self.grid.mean(transfer.abs()) < 0.2
        height = self.chance(0.05) * blurred * self.between(5, 40) * torch.rand_like(lines)
        return noise * (lines + hot * height)

    def masked(self, light, precision):
        """With holes and dead pixels filled in, and the brightest parts cut off."""
        ceiling = light[self.seen].amax(_AXES, keepdim=True) * self.uniform(0.55, 1)
        saturated = (light > ceiling) & (self.uniform() < 0.06)
        light = torch.where(saturated, ceiling, light)
        dead = torch.rand_like(light) < self.chance(0.08) * self.between(1e-3, 0.1)
        hole = self.pick("envelopes") < self.chance(0.05) * self.between(1e-3, 0.2)
        line = torch.rand_like(light[..., :1, :1] if light.shape[1] > 1 else light[..., :1])
        known = (~(dead | hole | (line < 0.04 * self.chance(0.04)))).float()
        near = self.soft(1.2) + 0.01 * self.soft(6)
        mean = (known * light).mean(_AXES, keepdim=True) / (known.mean(_AXES, keepdim=True) + 1e-3)
        filled = (self.filtered(known * light, near) + 1e-3 * mean) / (
            self.filtered(known, near).clamp(min=0) + 1e-3
        )
        return torch.where(known > 0, light, filled), known * precision, known * saturated
