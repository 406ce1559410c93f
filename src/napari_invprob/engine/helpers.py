"""Processes that help with a long run of small blocks.

Between the kernels of a small block, Python itself takes a third of the time or more, and threads
would queue for the GIL. A helper takes seconds to start, so a run begins on threads, and calls for
helpers once its pace shows that they will pay. Whatever a helper fails to do is done here.

They are plain subprocesses, since `multiprocessing` would run the user's script again in each.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

from napari_invprob import compute
from napari_invprob.engine.blocks import Blocks, Solved
from napari_invprob.engine.orders import Order
from napari_invprob.errors import findings_to
from napari_invprob.jobs.base import Update
from napari_invprob.parallel import Done, in_turn
from napari_invprob.steps import Steps, finished

HELPER_BYTES = 4e8
WORTH_S = 10.0
"""The seconds of work left from which helpers pay: about three times what one takes to start."""
_GROUP_S, _MOST = 0.2, 64  # The seconds of the blocks that are handed out at once, and their count.
_PACED = 8  # Blocks whose median time is the pace. The first ones load the kernels.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Helper:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helpers; helpers.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )

    def ask(self, question: Any) -> Any:
        """Its answer, or `None` if it has ended."""
        assert self.process.stdin
        assert self.process.stdout
        try:
            pickle.dump(question, self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except Exception:  # Also a class that cannot be sent, as one from a notebook.
            self.process.kill()
            return None


def serve() -> None:
    """The life of a helper. It ends when its input does, and at any error."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def answer(value: Any) -> None:
        pickle.dump(value, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()

    with compute.threads(1), findings_to(lambda _: None):
        blocks = pickle.load(sys.stdin.buffer).blocks()
        finished(blocks.solve(0))  # It loads the kernels, for which the run should not wait.
        answer(_mark(blocks))
        while True:
            answer([finished(blocks.solve(number)) for number in pickle.load(sys.stdin.buffer)])


def _mark(blocks: Blocks) -> str:
    """It differs in a helper that has found other data under the file's name."""
    stack, region = blocks.plan.stack, blocks[len(blocks) // 2][0]
    axes = blocks.plan.layout.axes
    where = {axis: part if axis in axes else part.start for axis, part in region.items()}
    return hashlib.sha256(stack.load(where, axes).tobytes()).hexdigest()


class _Team:
    def __init__(self, blocks: Blocks, here: int) -> None:
        self.blocks, self.here = blocks, threading.Semaphore(here)
        self.helpers: list[Helper] = []
        self.idle = deque[Helper]()
        self.seconds = deque[float](maxlen=_PACED)
        """The CPU time of the latest blocks that were solved here. Time on the clock would call
        for the most helpers on a machine that has the least room for them."""
        self._greeters: list[threading.Thread] = []

    def call(self, count: int) -> None:
        order, mark = Order.of(self.blocks, None), _mark(self.blocks)

        def greet(helper: Helper) -> None:
            if helper.ask(order) == mark:
                self.idle.append(helper)

        with suppress(OSError):
            for _ in range(count):
                self.helpers.append(helper := Helper())
                self._greeters.append(threading.Thread(target=greet, args=[helper], daemon=True))
                self._greeters[-1].start()

    def solve(self, numbers: Sequence[int]) -> Steps[list[Solved]]:
        """By a helper that is idle, or else here."""
        while True:
            with suppress(IndexError):
                if solved := (helper := self.idle.popleft()).ask(numbers):
                    self.idle.append(helper)
                    return solved
            yield
            if self.here.acquire(timeout=0.01):
                break
        try:
            solved = []
            for number in numbers:
                started = time.thread_time()
                solved.append((yield from self.blocks.solve(number)))
                self.seconds.append(time.thread_time() - started)
            return solved
        finally:
            self.here.release()

    def dismiss(self) -> None:
        for helper in self.helpers:
            helper.process.kill()

    def close(self) -> None:
        self.dismiss()
        for greeter in self._greeters:
            greeter.join()
        for helper in self.helpers:
            with suppress(OSError), helper.process:
                pass


def on_helpers(
    blocks: Blocks, numbers: Sequence[int], workers: int, here: int, helpers: int
) -> Steps[None]:
    """Yield each block in turn, with pauses between. So many `workers` solve at once, up to `here`
    of them in this process, and the others in `helpers`."""
    team, waiting = _Team(blocks, here), deque(numbers)
    called = bool(getattr(sys, "frozen", False))  # A bundled program cannot start a Python.

    def works() -> Iterator[Steps[list[Solved]]]:
        nonlocal called
        while waiting:
            count, seconds = 1, sorted(team.seconds.copy())
            if len(seconds) >= _PACED or sum(seconds) > WORTH_S:
                pace = max(seconds[(len(seconds) - 1) // 2], 1e-6)
                count = max(min(int(_GROUP_S / pace), _MOST, len(waiting) // (4 * workers)), 1)
                if not called and (left := pace * len(waiting)) > WORTH_S:
                    called = True
                    team.call(helpers if left > helpers * WORTH_S else int(left / WORTH_S))
            yield team.solve([waiting.popleft() for _ in range(count)])

    with closing(team), closing(in_turn(works(), workers)) as events:
        try:
            for event in events:
                if isinstance(event, Done):
                    yield from event.value
                else:
                    yield Update()
        finally:
            team.dismiss()  # It wakes the threads that wait for an answer.
