"""How soon the real window shows a stack's first picture, and a better one.

    xvfb-run -a python benchmarks/first_picture.py [FOLDER FOR SCREENSHOTS]

The kernels must have been compiled. On a busy machine, read the CPU seconds.
"""

import os
import sys
import time

os.environ["INVPROB_WARM_UP"] = "0"

from common import DATA
from qtpy.QtWidgets import QApplication

from napari_invprob import io
from napari_invprob.widgets.app import open_viewer

viewer, panel = open_viewer([io.for_viewing(DATA.parent / "vendors" / "toxo.dv")])
viewer.window.resize(1366, 768)
for _ in range(20):
    QApplication.processEvents()
started, used, seen = time.perf_counter(), time.process_time(), []
panel.run()
print("| | seconds | CPU seconds |")


def tell(what):
    print(f"| {what} | {time.perf_counter() - started:.1f} | {time.process_time() - used:.1f} |")
    for folder in sys.argv[1:]:
        viewer.screenshot(f"{folder}/{what}.png", canvas_only=False, flash=False)


while panel.worker.busy:
    time.sleep(0.05)
    QApplication.processEvents()
    run = panel.session.run
    if run and run not in seen and panel.session.layers_of(run).run is run:
        seen.append(run)
        tell(f"draft {len(seen)}" if run.plan.guessed else "calibrated")
tell("done")
viewer.close()
