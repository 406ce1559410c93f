"""Large and long runs, through the command line: `python scale.py frames python volume workers
kills start_up slurm`. The last needs dask-jobqueue."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import DATA

import napari_invprob as invprob
from napari_invprob.samples.catalogue import SAMPLES

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from helpers import cluster

ROOT = Path(__file__).resolve().parents[1]
OPTICS = "--fwhm 280 --pixel-size 65"


def start(line, cap=None):
    limit = (lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap))) if cap else None
    words = ["-c", line] if line.startswith("import") else ["-m", "napari_invprob", *line.split()]
    command = [sys.executable, *words]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=limit)


def measured(line, cap=None):
    """Seconds, and the peak of resident memory in MB."""
    started, process, peak = time.perf_counter(), start(line, cap), 0
    while process.poll() is None:  # The child's rusage would count this process's memory too.
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak = max([peak, *(int(row.split()[1]) for row in status.splitlines() if "VmHWM" in row)])
        time.sleep(0.1)
    assert process.returncode == 0, process.stderr.read()
    return round(time.perf_counter() - started, 1), round(peak / 1e3)


def series(count):
    cell = SAMPLES["cell"].make().data.data[:, :256, :256].astype(np.uint16)
    tifffile.imwrite(
        name := f"cell{count}.tif",
        np.resize(cell, (count, 256, 256)),
        imagej=True,
        metadata={"axes": "TYX"},
    )
    return name


def frames():
    tubes = invprob.read(DATA.parent / "smlm" / "tubes.tif").data
    for count in (3, 30, 300):  # The first run of each job compiles.
        line = f"deconvolve {series(count)} -o out{count}.tif {OPTICS}"
        print("deconvolve", count, measured(line))
    for count in (300, 361, 3610):
        tifffile.imwrite("movie.tif", np.resize(tubes, (count, 64, 64)))
        print("localize", count, measured(f"localize movie.tif -o out{count}.csv --pixel-size 100"))


def python():
    for count in (3, 30, 300):
        line = (
            "import napari_invprob as invprob; psf = invprob.Gaussian(fwhm=280);"
            " recipe = invprob.Recipe(job={'name': 'deconvolve', 'psf': psf}, pixel_size=65);"
            f" invprob.run(recipe, '{series(count)}', output='python{count}.tif')"
        )
        print("run(output=...)", count, measured(line))


def volume():
    block = np.tile(SAMPLES["volume"].make().data.data, (1, 16, 16))
    planes = (block[z % len(block)] for z in range(256))
    tifffile.imwrite("large.tif", planes, shape=(256, 2048, 2048), dtype="f4", bigtiff=True)
    method = "--solver richardson-lucy --iterations 3"
    line = f"deconvolve large.tif -o sharp.tif {OPTICS} --fwhm-z 600 --z-step 130 {method}"
    print(f"{Path('large.tif').stat().st_size / 1e9:.1f} GB", measured(line, cap=2 * 10**9))
    corner = invprob.read("sharp.tif", lazy=True).data[240:, -256:, -256:]
    print("the last tile's contrast over the data's", corner.std() / block[:16, :256, :256].std())


def workers():
    line, warm = (f"deconvolve {series(count)} {OPTICS} --overwrite -o" for count in (1000, 12))
    measured(f"{warm} b.npy")
    for _ in range(3):
        for count in (1, 2):
            print(count, "thread(s)", measured(f"{line} local.npy --threads {count}")[0])
        for count in (1, 2):
            with cluster(".", count) as (address, _):
                measured(f"{warm} b.npy --scheduler {address}")
                print(count, "worker(s)", measured(f"{line} b.npy --scheduler {address}")[0])
            assert np.array_equal(np.load("local.npy"), np.load("b.npy"))


def start_up():
    for line in ("--version", "--help", f"info {DATA / 'chromosomes.tif'}"):
        times = []
        for _ in range(5):
            before = sum(os.times()[2:4])
            command = [sys.executable, "-m", "napari_invprob", *line.split()]
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
            times.append(sum(os.times()[2:4]) - before)
        print(line.split()[0], f"{min(times):.2f} CPU seconds")


def slurm():
    """The manual's script on a small tiled stack, with all its sockets on loopback. A stand-in for
    `sbatch` runs the first job's own script, with one worker, and leaves the others queued."""
    import dask
    import dask_jobqueue  # noqa: F401  It brings its defaults, of which some are replaced below.

    Path("sbatch").write_text(
        '#!/bin/bash\nif mkdir taken 2>/dev/null; then cp "$1" job.sh\n'
        "setsid bash job.sh >job.log 2>&1 & echo $! >pid; fi\necho Submitted batch job $$\n"
    )
    Path("scancel").write_text(
        "#!/bin/bash\nif mv pid ended 2>/dev/null; then kill -- -$(cat ended) || true; fi\n"
    )
    for name in ("sbatch", "scancel"):
        Path(name).chmod(0o755)
    os.environ["PATH"] = f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}"
    invprob.write("stack.tif", invprob.Stack(invprob.read(DATA / "dapi_widefield.tif").data[12:24]))
    psf = invprob.Widefield(na=1.35, wavelength=461)
    job = {"name": "deconvolve", "psf": psf, "refine_psf": False}
    (recipe := invprob.Recipe(job=job, pixel_size=130, z_step=300)).save("recipe.toml")
    manual = (ROOT / "docs" / "large-data.md").read_text("utf-8")
    script = manual.split("```python\n")[1].split("```")[0]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker = ["--host", "127.0.0.1", "--no-dashboard"]
    dask.config.set(
        {"jobqueue.slurm.scheduler-options": local, "jobqueue.slurm.worker-extra-args": worker}
    )
    exec(script.replace('"1GB"', '"45MB"').replace("cores=4, processes=4", "cores=1"), {})
    here = invprob.run(recipe, "stack.tif", memory="45MB")
    print(Path("job.sh").read_text())
    print("equal to the local result:", np.array_equal(invprob.read("sharp.tif").data, here.data))


def kills():
    line = f"deconvolve {series(100)} {OPTICS} -o"
    whole, _ = measured(f"{line} whole.tif")
    resumed = same = 0
    for k, moment in enumerate(np.random.default_rng(0).uniform(0.15, 0.95, 20)):
        process = start(f"{line} {k}.tif")
        time.sleep(moment * whole)
        process.kill()
        process.wait()
        resumed += "resumed" in start(f"{line} {k}.tif").communicate()[1]
        same += np.array_equal(tifffile.imread(f"{k}.tif"), tifffile.imread("whole.tif"))
    print(f"{same} of 20 are the same; {resumed} went on from finished pieces")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in sys.argv[1:]:
            globals()[part]()
