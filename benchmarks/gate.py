"""The gate: the defaults of every job on every sample and real file, against gate.json.

    python benchmarks/gate.py                      all cases, in one process for each core
    python benchmarks/gate.py 'pairs|sources/'     those whose names match
    python benchmarks/gate.py pairs --record       write their figures to gate.json

The exit status is 1 if a score has lost more than its noise, if the light or a count has changed,
or if a warning has come or gone. The contact sheets go to build/gate.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

import argparse
import json
import re
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gate_sheet
from gate_cases import CASES, DATA, Refused, Trial, needs_data
from gate_scores import kind_of

from napari_invprob import compute

RECORD = Path(__file__).with_suffix(".json")
SHEETS = Path(__file__).resolve().parents[1] / "build" / "gate"


class Outcome(NamedTuple):
    figures: dict
    """The scores and the `warnings`, as gate.json holds them."""
    pictures: list
    seconds: float


def measure(name, strength=1.0):
    """Run one case on one thread, so that its sums round alike on any number of cores."""
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder, compute.threads(1):
        trial, scores = Trial(folder, strength), {}
        try:
            scores = CASES[name](trial)
        except Refused:
            trial.warnings.add("refused")
        except Exception:
            traceback.print_exc()
            trial.warnings.add("crashed")
    figures = {key: float(f"{value:.4g}") for key, value in scores.items()}
    figures["warnings"] = sorted(trial.warnings)
    return Outcome(figures, gate_sheet.thumbnails(trial.pictures), time.process_time() - start)


def compare(recorded, figures):
    """The losses and the gains of one case, in words."""
    if recorded is None:
        return ["it is not in gate.json"], []
    before, now = set(recorded["warnings"]), set(figures["warnings"])
    losses = [f"{code} has come" for code in sorted(now - before)]
    losses += [f"{code} has gone" for code in sorted(before - now)]
    gains = []
    for name in sorted((recorded.keys() | figures.keys()) - {"warnings"}):
        old, new = recorded.get(name), figures.get(name)
        change = -1 if None in (old, new) else kind_of(name).change(old, new)
        if change:
            (gains if change > 0 else losses).append(f"{name} {old} → {new}")
    return losses, gains


def recorded_figures():
    return json.loads(RECORD.read_text("utf-8")) if RECORD.exists() else {}


def write_record(figures):
    """One line for each case, so that a diff shows which cases moved."""
    lines = [f"{json.dumps(name)}: {json.dumps(figures[name])}" for name in sorted(figures)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8", newline="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--list", action="store_true", help="only name the cases")
    parser.add_argument("--record", action="store_true", help="keep the cases that have changed")
    parser.add_argument("--strength", type=float, default=1.0, help="a factor on every λ")
    parser.add_argument("--processes", type=int, default=os.process_cpu_count())
    given = parser.parse_args()
    if given.record and given.strength != 1:
        parser.error("Only the defaults are recorded. Leave out --strength.")
    names = [name for name in CASES if re.search(given.pattern, name)]
    if not DATA.is_dir():
        print("The public data in ../shared/data are absent, so only the samples are scored.")
        names = [name for name in names if not needs_data(name)]
    if not names:
        parser.error(f"No case matches {given.pattern!r}. See --list.")
    if given.list:
        print("\n".join(names))
        return 0

    recorded, outcomes, failed, changed = recorded_figures(), {}, [], {}
    with ProcessPoolExecutor(given.processes) if given.processes > 1 else nullcontext() as pool:
        work = (pool.map if pool else map)(partial(measure, strength=given.strength), names)
        for name, outcome in zip(names, work, strict=True):
            losses, gains = compare(recorded.get(name), outcome.figures)
            said = ["FAILED: " + "; ".join(losses)] * bool(losses)
            said += ["better: " + "; ".join(gains)] * bool(gains)
            summary = gate_sheet.summary(outcome.figures)
            print(f"{name:52} {outcome.seconds:4.0f} s  {summary}", *said, sep="\n    ", flush=True)
            outcomes[name] = outcome
            failed += [name] * bool(losses)
            changed |= {name: outcome.figures} if said else {}
    gate_sheet.write(SHEETS, outcomes, failed)
    if given.record:
        write_record(recorded_figures() | changed)
        print(f"Recorded {len(changed)} cases. Say in the commit why they changed.")
        return 0
    if DATA.is_dir():
        lost = [name for name in recorded if name not in CASES and re.search(given.pattern, name)]
        failed += lost
    print(*(f"FAILED {name}" for name in failed), f"The contact sheets are in {SHEETS}", sep="\n")
    print(f"gate: {len(set(names) - set(failed))} passed, {len(failed)} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
