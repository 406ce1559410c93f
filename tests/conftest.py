import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

os.environ["INVPROB_WARM_UP"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_teardown():
    """A panel that outlives its test has timers that fire in later ones."""
    result = yield
    if module := sys.modules.get("napari_invprob.widgets.panel"):
        from qtpy.QtCore import QEvent
        from qtpy.QtWidgets import QApplication

        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        alive = [one for one in QApplication.allWidgets() if isinstance(one, module.Panel)]
        for panel in alive:
            panel.close()
            panel.deleteLater()
        if alive:
            names = ", ".join(type(panel).__name__ for panel in alive)
            pytest.fail(f"This test left alive: {names}. Hand each to qtbot.addWidget.")
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Where `scripts/test-newest` found no wheels for a reader, the tests that need it skip."""
    try:
        return (yield)
    except Exception as error:
        for library in os.environ.get("INVPROB_WITHOUT", "").split():
            if f"files need {library}." in str(error):
                pytest.skip(f"{library} has no wheels for this Python")
        raise


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data in ../shared/data are absent")
    return folder
