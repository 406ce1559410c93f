"""The gate's cases. Samples go through Python, and the public files through the command line, with
the defaults and what a user would have to type. Only the result meets the truth."""

import contextlib
import io
import json
import shlex
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import spots_on_cells
from gate_scores import agreement, correlation, decibels, f1, light, molecules
from matplotlib.image import imread
from scipy import ndimage
from skimage.data import camera
from skimage.filters import threshold_otsu

import napari_invprob as invprob
from napari_invprob import cli
from napari_invprob.operators import Projector
from napari_invprob.samples import catalogue
from napari_invprob.simulate import brain, cylinder

DATA = spots_on_cells.DATA
CASES = {}
"""A function of a `Trial` for each name. It gives the scores."""


class Refused(Exception):
    """The command ended with a message in place of a result."""


class Trial:
    """One case's runs of the product, with their warnings and the pictures for the sheet."""

    def __init__(self, folder, strength=1.0):
        self.folder, self.strength = Path(folder), strength
        self.warnings, self.pictures = set(), []

    def run(self, command, data, flags=""):
        """The result of a command for `data`, which is a path or an array."""
        if not isinstance(data, Path):
            np.save(self.folder / "data.npy", data)
            data = self.folder / "data.npy"
        suffix = ".csv" if command in ("sources", "localize") else ".tif"
        output = self.folder / f"result{suffix}"
        words = [command, data, "-o", output, "--overwrite", "--strength", self.strength]
        with contextlib.redirect_stderr(io.StringIO()) as said:
            if cli.main([*map(str, words), *shlex.split(flags)]):
                raise Refused(said.getvalue())
        return self._noted((invprob.read_points if suffix == ".csv" else invprob.read)(output))

    def apply(self, recipe, data):
        """The result of a recipe, through Python."""
        with warnings.catch_warnings(action="ignore", category=invprob.InvprobWarning):
            return self._noted(invprob.run(recipe.replace(strength=self.strength), data))

    def _noted(self, result):
        findings = result.metadata["findings"]
        self.warnings |= {one["code"] for one in findings if one["severity"] == "warning"}
        return result

    def path(self, name):
        """Of a further output, as it is typed."""
        return shlex.quote(str(self.folder / name))

    def show(self, *images, marks=None):
        """Keep a plane of each image for the sheet. `marks` are rows of y and x on the last."""
        for image in map(np.asarray, images):
            while image.ndim > 2:
                image = image[len(image) // 2]
            self.pictures.append((abs(image) if np.iscomplexobj(image) else image, None))
        self.pictures[-1] = self.pictures[-1][0], marks


def case(name, function, *arguments, **keywords):
    CASES[name] = partial(function, *arguments, **keywords)


def pixels(file):
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(invprob.read(DATA / file).data, np.float32)


def needs_data(name):
    return name.split("/")[1] != "sample"


# The samples.


def sample(name, trial):
    made = catalogue.SAMPLES[name].make()
    result = trial.apply(made.recipe, made.data)
    if isinstance(made.truth, invprob.Points):
        show_molecules(trial, made.data.data, result, 1000 * made.data.pixel_size_um["X"])
        return molecules(result, made.truth)
    if isinstance(made.truth, invprob.Sources):
        plane = made.data.data.mean(axis=-1) if "S" in made.data.axes else made.data.data
        trial.show(plane, plane, marks=result.positions)
        return {"F1": f1(result.positions, made.truth.positions, 2)}
    image, truth = np.asarray(result.data), made.truth.data
    trial.show(made.data.data, image)
    image = abs(image) if np.iscomplexobj(image) else image
    scores = {"dB": decibels(image, truth), "light": light(image, truth)}
    if name == "channels":
        scores |= {f"channel {k + 1} dB": decibels(image[k], truth[k]) for k in range(3)}
    if name == "brain":
        n = truth.shape[-1]
        for tissue in ("cortex", "arteries"):
            inside = brain.tissues(2 * n)[tissue].reshape(n, 2, n, 2).mean(axis=(1, 3)) > 0.7
            scores[f"{tissue} dB"] = decibels(image[:, inside], truth[:, inside])
        np.savetxt(
            table := trial.folder / "blood.csv", np.transpose(brain.plasma()), header="time plasma"
        )
        slopes = (
            invprob.parametric_maps(one, input_function=table)[0].data
            for one in (result, made.truth)
        )
        scores["Patlak dB"] = decibels(*slopes)
    return scores


for job, names in {
    "deconvolve": "cell channels volume widefield",
    "compressive": "phantom cartoon photograph mri",
    "tomography": "ct brain",
    "localize": "filaments storm storm-3d molecules",
    "sources": "fluorospot elispot",
    **{name: name for name in ("sim", "tirf", "odt", "cryo-em")},
}.items():
    for name in names.split():
        case(f"{job}/sample/{name}", sample, name)


# Deconvolution.


def pair(name, trial, flags=""):
    """A cleaner reference is as blurred as the data, so it also scores the result blurred again."""
    about = json.loads((DATA / "pairs/pairs.json").read_text("utf-8"))[name]
    flags = f"{about['flags']} {flags} --reblurred {trial.path('predicted.tif')}"
    result = trial.run("deconvolve", DATA / f"pairs/{name}.tif", flags).data
    data, reference = pixels(f"pairs/{name}.tif"), pixels(f"pairs/{name}_reference.tif")
    trial.show(data, result)
    scores = {"dB": agreement(result, reference, 12), "light": light(result, data)}
    if about["reference"] == "cleaner":
        again = invprob.read(trial.folder / "predicted.tif").data
        scores["blurred again dB"] = agreement(again, reference, 12)
    return scores


def learned_volume(trial):
    made = catalogue.SAMPLES["volume"].make()
    job = made.recipe.job.replace(refine_psf=False)
    result = trial.apply(made.recipe.replace(job=job, regularizer="learned"), made.data).data
    trial.show(made.data.data, result)
    return {"dB": decibels(result, made.truth.data), "light": light(result, made.truth.data)}


def without_optics(name, trial):
    """With nothing typed, not even the pixel size."""
    flags = f"--reblurred {trial.path('predicted.tif')}"
    result = trial.run("deconvolve", pixels(f"pairs/{name}.tif"), flags).data
    about = json.loads((DATA / "pairs/pairs.json").read_text("utf-8"))[name]
    trial.show(pixels(f"pairs/{name}.tif"), result)
    if about["reference"] == "cleaner":
        result = invprob.read(trial.folder / "predicted.tif").data
    return {"dB": agreement(result, pixels(f"pairs/{name}_reference.tif"), 12)}


def image(file, flags, trial, truth=None, part=...):
    flags = flags.format(data=shlex.quote(str(DATA)))
    result, data = trial.run("deconvolve", DATA / file, flags).data, pixels(file)
    trial.show(data, result)
    scores = {"light": light(result, data)}
    return scores | ({"dB": agreement(result[part], pixels(truth)[part])} if truth else {})


def unpaired(file, trial):
    about = json.loads((DATA / "unpaired/unpaired.json").read_text("utf-8"))[file]
    return image(f"unpaired/{file}", about.get("guessed flags", ""), trial)


for reference in sorted(DATA.glob("pairs/*_reference.tif")):
    name = reference.name.removesuffix("_reference.tif")
    case(f"deconvolve/pairs/{name}", pair, name)
    case(f"deconvolve/no-optics/{name}", without_optics, name)
for name in ("w2s_057_0", "w2s_039_1", "confocal_fish", "two_photon_cells", "sted_dendrite"):
    case(f"deconvolve/learned/{name}", pair, name, flags="--regularizer learned")
case("deconvolve/learned/volume", learned_volume)
LUCY = "--solver richardson-lucy --iterations auto"
case("deconvolve/real/sted_live_richardson_lucy", pair, "sted_live", flags=LUCY)
for file in sorted(DATA.glob("unpaired/*")):
    if file.suffix != ".json":
        case(f"deconvolve/unpaired/{file.stem}", unpaired, file.name)

WATER = "--na 1.2 --wavelength 520 --immersion-index 1.333"
for name, flags, truth, part in (
    ("cell", "--fwhm 353.2", "cell", ...),
    ("cell_padded", "--fwhm 353.2", "cell", np.s_[24:72, 24:72]),
    ("cell_saturated", "--fwhm 353.2", "cell", ...),
    ("volume_blank_planes", "--fwhm 282.6 --fwhm-z 1177", "volume", np.s_[:12]),
    ("stack_stray_plane", WATER, "stack", np.s_[2:]),
    ("stack_dim_planes", WATER, "stack", ...),
    ("ripple", "--fwhm 230", "tubules", ...),
    ("column_offsets", "--na 1.2 --wavelength 520", "tubules", ...),
    ("lines_offset", "--fwhm 230", "tubules", ...),
):
    files = {"truth": f"faults/{truth}_truth.tif", "part": part}
    case(f"deconvolve/faults/{name}", image, f"faults/{name}.tif", flags, **files)
case(
    "deconvolve/real/bars",
    image,
    "deconvolution/bars_data.tif",
    "--psf {data}/deconvolution/bars_psf.tif --boundary periodic",
    truth="deconvolution/bars_truth.tif",
)
for file, flags in {
    "deconvolution/dapi_widefield.tif": "--na 1.45 --wavelength 461 --immersion-index 1.512"
    " --pixel-size 130 --z-step 300",
    "deconvolution/bead_data.tif": "--psf {data}/deconvolution/bead_psf.tif",
    "deconvolution/plant_saturated.tif": "--fwhm 6000",
    "vendors/example-multichannel.nd2": "",
    "vendors/test.oib": "",
}.items():
    case(f"deconvolve/real/{Path(file).stem}", image, file, flags)


# Spots and stars.


def spots(file, trial, flags="", truth=None, tolerance=3, project=False):
    data = pixels(file).max(axis=0) if project else pixels(file)
    found = trial.run("sources", data if project else DATA / file, flags).positions
    plane = data if data.ndim == 2 else data.mean(-1) if data.shape[-1] == 4 else data.max(0)
    trial.show(plane, plane, marks=found)
    if not truth:
        return {"rows": len(found)}
    marked = np.loadtxt(DATA / truth, delimiter=",", skiprows=1)[:, [1, 0]]
    return {"F1": f1(found, marked, tolerance)}


def hubble(trial):
    data = catalogue.hubble().data
    found = trial.run("sources", data).positions
    trial.show(data, data, marks=found)
    return {"rows": len(found)}


def crowded_cell(trial):
    """Only the lone spots beside the cell have a truth."""
    data = pixels("faults/crowded_cell.tif")
    found = trial.run("sources", DATA / "faults/crowded_cell.tif").positions
    marked = np.loadtxt(DATA / "faults/crowded_cell_truth.csv", delimiter=",", skiprows=1)
    trial.show(data, data, marks=found)
    return {"F1": f1(found[found[:, 1] < 140], marked[:, ::-1], 2)}


def on_cells(files, brightness, room, trial):
    """The mean over real cells with simulated spots, or without `brightness` the rows on them."""
    scores = []
    for k, (file, part) in enumerate(files.values()):
        data, rng = pixels(file)[part], np.random.default_rng([k, brightness, room])
        sigmas = (rng.uniform(1, 2.2), *[rng.uniform(1, 1.8)] * 2)[-data.ndim :]
        if brightness:
            gain = np.mean(np.diff(data, 4) ** 2) / 70 / (data.mean() - data.min())
            data, truth = spots_on_cells.with_spots(data, sigmas, brightness, room, rng, gain)
        found = trial.run("sources", np.float32(data), "--volume" * (data.ndim == 3)).positions
        scores.append(f1(found, truth[:, -2:], 2) if brightness else len(found))
        if not k:
            trial.show(*[data if data.ndim == 2 else data.max(axis=0)] * 2, marks=found)
    if not brightness:
        return {"rows that are false": sum(scores), "median false": np.median(scores)}
    return {"F1": np.mean(scores)}


case("sources/sample/hubble", hubble)
case("sources/faults/crowded_cell", crowded_cell)
for name in ("stars", "stars_padded", "stars_cosmic_rays", "stars_nan_block"):
    case(f"sources/faults/{name}", spots, f"faults/{name}.tif", truth="faults/stars_truth.csv")
for truth in sorted(DATA.glob("sources/*_truth.csv")):
    name = truth.name.removesuffix("_truth.csv")
    marked = partial(spots, f"sources/{name}.tif", truth=truth)
    if name.startswith("tissue"):
        case(f"sources/real/{name}_projected", marked, project=True)
        case(f"sources/real/{name}_volume", marked, flags="--volume")
    else:
        case(f"sources/real/{name}", marked, tolerance=1 if name == "m2_half" else 3)
for file, flags in {
    "hst_xdf_f160w.fits": "",
    "spotiflow_hybiss_2d.tif": "",
    "elispot_well.tif": "",
    "smfish_stack.tif": "--volume",
    "spotiflow_synthetic_3d.tif": "--volume",
}.items():
    case(f"sources/real/{Path(file).stem}", spots, f"sources/{file}", flags=flags)
case("sources/cells/controls", on_cells, spots_on_cells.PLANES, 0, 0)
case("sources/cells/faint_sparse", on_cells, spots_on_cells.PLANES, 4, 250)
case("sources/cells/medium_crowded", on_cells, spots_on_cells.PLANES, 7, 50)
case("sources/cells/bright_sparse", on_cells, spots_on_cells.PLANES, 14, 250)
case("sources/cells/volumes", on_cells, spots_on_cells.VOLUMES, 7, 250)


# Molecules.


def show_molecules(trial, frames, found, pixel_nm):
    height, width = frames.shape[-2:]
    edges = [np.linspace(0, n * pixel_nm, 4 * n + 1) for n in (height, width)]
    trial.show(np.mean(frames, axis=0), np.sqrt(np.histogram2d(*found.positions.T, edges)[0]))


def movie(file, trial, pixel_nm=100, flags="", truth=None, middle=None):
    """With `middle`, only a square of that side is given, as if the camera had been no larger."""
    frames, source = pixels(file), DATA / file
    truth = truth and invprob.read_points(DATA / truth)
    if middle:
        first = (frames.shape[-1] - middle) // 2
        source = frames = frames[:, first : first + middle, first : first + middle]
        y, x = (truth.positions - first * pixel_nm).T
        inside = (np.minimum(y, x) >= 0) & (np.maximum(y, x) < middle * pixel_nm)
        truth = invprob.Points({"frame": truth["frame"], "x [nm]": x, "y [nm]": y}).select(inside)
    flags = flags.format(data=shlex.quote(str(DATA)))
    found = trial.run("localize", source, f"--pixel-size {pixel_nm} {flags}")
    show_molecules(trial, frames, found, pixel_nm)
    if truth is None:
        return {"rows": len(found), "median rows": np.median(np.bincount(found["frame"])[1:])}
    return molecules(found, truth)


tubes = partial(movie, "smlm/tubes.tif", truth="smlm/tubes_truth.csv")
case("localize/real/tubes", tubes)
case("localize/real/tubes_middle_32", tubes, middle=32)
case("localize/real/tubes_middle_40", tubes, middle=40)
case("localize/real/tubes_cel0", tubes, flags="--method cel0 --frames 101-106")
case("localize/real/isbi2013_tubes", movie, "smlm/isbi2013_tubes.tif")
case("localize/real/sparse_movie", movie, "smlm/sparse_movie.tif")
case("localize/real/af647", movie, "smlm/af647_real.tif", pixel_nm=160)
case("localize/real/scmos", movie, "smlm/scmos_real.tif", pixel_nm=160)
for name in ("movie_padded", "movie_hot_pixels"):
    case(f"localize/faults/{name}", movie, f"faults/{name}.tif", truth="faults/movie_truth.csv")


# Scans.


def scan(command, file, trial, flags="", truth=None, scale=1.0):
    """Without a truth, the mean of the result stands for its light."""
    flags = flags.format(data=shlex.quote(str(DATA)))
    result = np.asarray(trial.run(command, DATA / file, flags).data)
    result = abs(result) if np.iscomplexobj(result) else result
    trial.show(result)
    if not truth:
        return {"light": result.mean(dtype=float)}
    if command == "tomography":
        return {"dB": decibels(result, scale * pixels(truth))}
    return {"dB": agreement(result, pixels(truth))}


def fan(trial):
    """The challenge's score: Matthews' correlation of Otsu's segmentation, on its 512² grid."""
    truth = imread(DATA / "tomography/htc_fan_truth.png").reshape(512, 512, -1)[..., 0] > 0.5
    result = trial.run("tomography", DATA / "tomography/htc_fan.mat").data
    first = (len(result) - 512) // 2
    result = result[first : first + 512, first : first + 512].clip(0)
    trial.show(truth, result)
    return {"correlation": correlation(result > threshold_otsu(result), truth)}


def pet(trial):
    """The prompts alone. The gaps that are not found draw rings, which miss the live bins."""
    stored = np.load(DATA / "tomography/pet_mmr.npz")
    kept = np.random.default_rng(0).binomial(stored["prompts"], 0.5)
    result = trial.run("tomography", kept, f"--predicted {trial.path('predicted.npy')}").data
    live, predicted = stored["live"] > 0, np.load(trial.folder / "predicted.npy")
    trial.show(kept, result)
    held = decibels(predicted[live], (stored["prompts"] - kept)[live])
    return {"light": result.mean(dtype=float), "held-out dB": held}


def zubal(trial):
    """From its file, on coarse pixels around the head. The file lacks its corrections."""
    flags = "--sinogram-shape 210 249 --size 48 --bin-width 0.5"
    return scan("tomography", "tomography/zubal_dynamic_proj20.mat", trial, flags)


def clean_ct(trial):
    """A photograph four times as fine as the result, from many views with next to no noise."""
    fine = camera()[::2, ::2] / 255 * (np.hypot(*np.ogrid[-128:128, -128:128]) < 124)
    views = Projector(fine.shape, np.arange(120) * 1.5, 64, 4)(fine) / 4
    result = trial.run("tomography", views + np.random.default_rng(0).normal(0, 0.04, views.shape))
    trial.show(result.data)
    return {"dB": decibels(result.data, fine.reshape(64, 4, 64, 4).mean(axis=(1, 3)))}


def held_out_mri(trial):
    """A tenth of the samples outside the centre is held out, and predicted from the rest."""
    kspace = np.load(DATA / "mri/brain_8coil_kspace.npy")
    held = (kspace[0] != 0) & (np.random.default_rng(100).random(kspace.shape[1:]) < 0.1)
    held[115 - 12 : 115 + 12, 90 - 12 : 90 + 12] = False
    flags = f"--predicted {trial.path('predicted.npy')}"
    trial.show(trial.run("compressive", kspace * ~held, flags).data)
    return {"dB": decibels(np.load(trial.folder / "predicted.npy")[:, held], kspace[:, held])}


def microtubules(name, trial):
    """The fine detail, which is the image less a Gaussian of 3 pixels, against the authors'."""
    file = f"sim/microtubules_{name}.tif"
    result = trial.run("sim", DATA / file, "--na 1.49 --wavelength 525 --pixel-size 60").data
    images = np.squeeze(result), pixels("sim/microtubules_reference.tif")
    trial.show(pixels(file).mean(axis=0), result)
    return {"correlation": correlation(*(one - ndimage.gaussian_filter(one, 3) for one in images))}


def cell_in_a_medium(trial):
    """The step of the refractive index, in the middle of the cell."""
    file = DATA / "modalities/hl60_slice.npz"
    result = trial.run("odt", Path(f"{file}:u"), "--wavelength 647 --pixel-size 139").data
    trial.show(np.load(file)["phase"], result)
    return {"step": np.median(result[50:90, 50:90])}


def thick_cell(trial):
    """The exact field of a cylinder with a step of 0.04, which delays the light by 3.9 rad."""
    cell = {"radius": 36, "index": 1 + 0.04 / 1.335, "offset": 6, "distance": 45}
    field = cylinder.fields(np.arange(0, 360, 6), 112, wave_number=1.802, **cell)
    field += np.random.default_rng(0).normal(0, 0.02, (*field.shape, 2)) @ [1, 1j]
    result = trial.run("odt", field, "--wavelength 647 --pixel-size 139 --distance 6255").data
    truth = 0.04 * np.clip(36.5 - np.hypot(*np.ogrid[-55.5:56, -61.5:50]), 0, 1)
    trial.show(np.angle(field), result)
    return {"step": np.median(result[truth > 0]), "dB": decibels(result, truth)}


FLATS = "--flats {data}/faults/ct_flats.npy --darks {data}/faults/ct_darks.npy"
for command, file, settings in (
    ("tomography", "tomography/tomopy_tooth.h5", {}),
    ("tomography", "tomography/smalllong.hs", {}),
    ("tomography", "tomography/wood_360.tif", {}),
    ("tomography", "tomography/neutron_360_raw.tif", {}),
    ("tomography", "faults/ct_full_turn.npy", {"truth": "faults/ct_truth.npy"}),
    ("tomography", "faults/ct_beam_varies.npz", {"truth": "faults/ct_truth.tif"}),
    (
        "tomography",
        "faults/ct_blank_view.npy",
        {"flags": FLATS, "truth": "faults/ct_truth.npy", "scale": 0.02},
    ),
    ("compressive", "mri/t1_single_coil.mat", {}),
    ("compressive", "mri/ismrmrd_grappa2.h5", {}),
    ("compressive", "faults/kspace_corner_image.npy", {"truth": "faults/kspace_truth.tif"}),
    ("sim", "sim/omx_plane.tif", {"flags": "--na 1.42 --wavelength 528 --pixel-size 80"}),
    (
        "sim",
        "faults/sim_directions_first.tif",
        {"flags": "--na 1.2 --wavelength 520", "truth": "faults/sim_truth.tif"},
    ),
):
    group = "faults" if file.startswith("faults") else "real"
    case(f"{command}/{group}/{Path(file).stem}", scan, command, file, **settings)
case("tomography/real/htc_fan", fan)
case("tomography/real/pet_mmr", pet)
case("tomography/real/zubal_dynamic", zubal)
case("tomography/sample/clean_ct", clean_ct)
case("compressive/real/brain_8coil", held_out_mri)
case("sim/real/microtubules_bright", microtubules, "bright")
case("sim/real/microtubules_dim", microtubules, "dim")
case("odt/real/hl60_slice", cell_in_a_medium)
case("odt/sample/thick_cell", thick_cell)
