"""What more cores give: two against one, and the share of the work that stays serial.

    python benchmarks/cores.py speed serial small [--cases stack,movie,spots] [--scale 1]

`speed` times whole commands with `--threads 1` and 2, and needs a quiet machine. `small` does the
same in this process, for work so small that a second thread could slow it.

`serial` does not need a quiet machine, but it crowds one. It runs a command as if there were 16
cores, and looks a hundred times a second at how many of its threads are running or waiting for a
core. One that waits for the GIL or for other threads does not count. The CPU time that is spent
while only one can run is the serial share. Dividing each moment's CPU time by the threads that
could run gives the time that 16 cores would take, if memory kept up with them. The main thread's
own CPU time is a second measure of the serial share, which needs no looks at all. It reads /proc,
so it needs Linux.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from common import DATA, airy, experiment, fastest, real_images, recipe_for
from full_frame import command, words_for

import napari_invprob as invprob

CORES = 16
AS_IF = f"""import os, sys
os.sched_getaffinity = lambda _: range({CORES})
from napari_invprob.cli import main
sys.exit(main())"""


def stack(folder, scale):
    return words_for("wide-field", round(2048 * scale**0.5), folder)


def movie(folder, scale):
    """Real frames of 64², repeated. They are so small that Python itself takes much of the time."""
    frames = invprob.read(DATA.parent / "smlm" / "tubes.tif").data
    data = np.resize(frames, (round(30_000 * scale), *frames.shape[1:]))
    invprob.write(file := folder / "movie.tif", invprob.Stack(data, "TYX"), overwrite=True)
    return ["localize", file, "-o", folder / "movie.csv", "--pixel-size", "100"]


def spots(folder, scale):
    """A real smFISH stack, mirrored."""
    small, side = invprob.read(DATA.parent / "sources" / "smfish_stack.tif"), 2048 * scale**0.5
    more = [(0, 0), *((0, max(round(side) - n, 0)) for n in small.shape[1:])]
    data = invprob.Stack(np.pad(small.data, more, "symmetric"), "ZYX", small.pixel_size_um)
    invprob.write(file := folder / "spots.tif", data, overwrite=True)
    return ["sources", file, "-o", folder / "spots.csv", "--volume"]


def speed(name, words):
    one, two = (command([*words, "--threads", count])[0] for count in (1, 2))
    print(f"{name}: {one:.0f} s on one core, {two:.0f} s on two: {one / two:.2f} times as fast")


def threads_of(process):
    """For each thread of a process and its children: whether it can run, and its CPU seconds."""
    found = {}
    with suppress(psutil.Error):
        for one in (process, *process.children()):
            for task in Path(f"/proc/{one.pid}/task").glob("*"):
                with suppress(OSError):
                    state = (task / "stat").read_text().rpartition(")")[2].split()[0]
                    used = int((task / "schedstat").read_text().split()[0]) / 1e9
                    found[task.name] = state == "R", used
    return found


def serial(name, words):
    line = [sys.executable, "-c", AS_IF, *map(str, words), "--overwrite"]
    spent, before = Counter(), {}
    with psutil.Popen(line, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            now = threads_of(process)
            used = sum(own - before.get(key, 0) for key, (_, own) in now.items())
            spent[min(max(sum(runs for runs, _ in now.values()), 1), CORES)] += used
            before |= {key: own for key, (_, own) in now.items()}
            time.sleep(0.01)
    assert not process.returncode, line
    total = spent.total()
    gains = (total / sum(used / min(k, n) for k, used in spent.items()) for n in (2, CORES))
    print(
        f"{name}: {spent[1]:.1f} of {total:.0f} CPU seconds are serial ({spent[1] / total:.1%});"
        f" 2 cores would give {next(gains):.2f} times, and {CORES} would give {next(gains):.1f}."
        f" The main thread took {before[str(process.pid)] / total:.1%}."
    )


def small():
    neuron = real_images()["neuron"]
    image = experiment(neuron, airy(), margin=0)[0]
    large = image.replace(data=np.tile(image.data, (2, 2)))
    frames = invprob.Stack(np.stack([image.data[:48, :48]] * 100), "TYX", image.pixel_size_um)
    series = frames.replace(data=np.stack([image.data[:256, :256]] * 20))
    cases = {
        "128²": (recipe_for(airy()), image.replace(data=image.data[:128, :128])),
        "512²": (recipe_for(airy()), image),
        "512², total variation at a given λ": (
            recipe_for(airy(), regularizer="tv", lam=0.01),
            image,
        ),
        "1024²": (recipe_for(airy()), large),
        "100 frames of 48²": (recipe_for(airy()), frames),
        "20 frames of 256²": (recipe_for(airy()), series),
    }
    for name, case in cases.items():
        times = fastest({n: partial(invprob.run, *case, threads=n) for n in (1, 2)}, rounds=3)
        print(f"{name}: {times[1]:.2f} s; two threads are {times[1] / times[2]:.2f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=["speed", "serial", "small"])
    parser.add_argument("--cases", default="stack,movie,spots")
    parser.add_argument("--scale", type=float, default=1.0, help="A factor on the data's size.")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if "small" in given.parts:
        small()
    measures = [one for one in (speed, serial) if one.__name__ in given.parts]
    for case in given.cases.split(",") if measures else ():
        with tempfile.TemporaryDirectory() as temporary:
            arguments = globals()[case](Path(temporary), given.scale)
            for measure in measures:
                measure(case, arguments)
