"""A whole camera frame, 40 × 2048², beside 30 iterations of scikit-image and of RedLionfish.

    python benchmarks/full_frame.py peers wide-field confocal growth [--side 2048] [--keep FOLDER]

Each run is the command line in a process of its own, with `--memory 4GB` and the calibration
included. Times are CPU seconds, user and system. The peers get 40 × 1024² in single precision and a
PSF of 31 × 63 × 63, and their time is scaled by the voxels. `growth` runs a tenth of the voxels.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile
from common import DATA

import napari_invprob as invprob
from napari_invprob.engine.tiling import Tiling
from napari_invprob.psf.base import Sampling

STACKS = {
    "wide-field": (
        "dapi_widefield.tif",
        "--na 1.45 --wavelength 461 --immersion-index 1.512 --pixel-size 130 --z-step 300",
    ),
    "confocal": ("chromosomes.tif", "--psf confocal --na 1.4 --wavelength 520"),
}


def mirrored(kind, side, folder):
    """The file of a real stack that is mirrored to 40 planes of this side."""
    if not (file := Path(folder) / f"{kind}-{side}.tif").exists():
        stack, shape = invprob.read(DATA / STACKS[kind][0]), (40, side, side)
        data = np.asarray(stack.data)[*map(slice, shape)]
        data = np.pad(
            data, [(0, n - m) for n, m in zip(shape, data.shape, strict=True)], "symmetric"
        )
        invprob.write(file, invprob.Stack(data, "ZYX", stack.pixel_size_um))
    return file


def command(words):
    """Run `invprob`. Gives its seconds, its CPU seconds, its peak of memory in GB, and the state of
    its checkpoint."""
    output = Path(words[words.index("-o") + 1])
    state, found = output.with_name(f".{output.name}.unfinished") / "state.json", {}
    before, started, peak = os.times(), time.perf_counter(), 0
    line = [sys.executable, "-m", "napari_invprob", *map(str, words), "--overwrite"]
    with psutil.Popen(line) as process:
        while process.poll() is None:
            with suppress(OSError, psutil.Error):  # The kernel's own record misses no peak.
                rows = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                peak = max([peak, *(1024 * int(r.split()[1]) for r in rows if "VmHWM" in r)])
            with suppress(OSError, psutil.Error):
                peak = max(peak, process.memory_info().rss)
                found = found or json.loads(state.read_bytes())
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line)
    used = sum(os.times()[2:4]) - sum(before[2:4])
    return time.perf_counter() - started, used, peak / 1e9, found


def words_for(kind, side, folder):
    file = mirrored(kind, side, folder)
    output = file.with_name(f"{file.stem}-deconvolved.tif")
    return ["deconvolve", file, "-o", output, *STACKS[kind][1].split(), "--memory", "4GB"]


def ours(kind, side, folder):
    seconds, used, peak, state = command(words_for(kind, side, folder))
    tiling = Tiling(tuple(state["tile"]), state["overlap"])
    print(
        f"{kind}, 40 × {side}²: {used:.0f} CPU seconds, {1e6 * used / 40 / side**2:.2f} µs a voxel,"
        f" {seconds:.0f} s in all, {peak:.2f} GB; tiles of {tiling.tile} cover"
        f" {tiling.cover('ZYX', (40, side, side)):.2f} times the voxels",
        flush=True,
    )
    return used


def peers(folder, iterations):
    """The CPU seconds of each for a voxel and 30 iterations."""
    from skimage.restoration import richardson_lucy

    data = tifffile.imread(mirrored("wide-field", 1024, folder)).astype(np.float32)
    sampling = Sampling({"Z": 15, "Y": 31, "X": 31}, {"Z": 0.3, "Y": 0.13, "X": 0.13})
    psf = invprob.Widefield(na=1.45, wavelength=461, immersion_index=1.512).kernel(sampling)
    methods = {"scikit-image": lambda: richardson_lucy(data, psf, iterations, clip=False)}
    with suppress(ImportError):
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as lionfish

        methods["RedLionfish"] = lambda: lionfish(data, psf, niter=iterations, method="cpu")
    paces = {}
    for name, method in methods.items():
        started = time.process_time()
        method()
        paces[name] = (time.process_time() - started) * 30 / iterations / data.size
        print(f"{name}: {1e6 * paces[name]:.2f} µs a voxel", flush=True)
    return paces


def main(parts, side, folder, iterations):
    paces = peers(folder, iterations) if "peers" in parts else {}
    for kind in (kind for kind in STACKS if kind in parts):
        used = ours(kind, side, folder)
        for name, pace in paces.items():
            print(f"  {used / (pace * 40 * side**2):.2f} times as long as {name}")
        if "growth" in parts:
            tenth = ours(kind, round(side / 10**0.5), folder)
            print(f"  ten times the voxels take {used / tenth:.1f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=["peers", *STACKS, "growth"])
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--keep", type=Path, help="A folder for the stacks and their results.")
    parser.add_argument("--iterations", type=int, default=30, help="Those that peers really run.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(given.parts, given.side, given.keep or temporary, given.iterations)
