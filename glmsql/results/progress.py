"""A progress line for long fits, on a terminal or in a notebook and nowhere else."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from glmsql.errors import GlmsqlError

DELAY = 1.0
_FRAMES = "|/-\\"

Progress = bool | Callable[[str], None] | None


@contextmanager
def showing(progress: Progress) -> Iterator[Callable[[str], None] | None]:
    """Yields what to call as each query starts. None shows the line after a delay, and True shows it at once."""
    if callable(progress):
        yield progress
        return
    if not isinstance(progress, Hashable) or progress not in (None, True, False):
        raise GlmsqlError(f"`progress` is True, False, None or a function, not {progress!r}.")
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    notebook = hasattr(shell, "kernel")
    stream = sys.stdout if notebook else sys.stderr
    if progress is False or stream is None or not (notebook or stream.isatty()):
        yield None
        return

    purposes = ["opening the data"]
    began, finished = time.monotonic(), threading.Event()

    def draw() -> None:
        width = 0
        finished.wait(0 if progress else DELAY)
        while not finished.is_set():
            seconds = time.monotonic() - began
            line = f"{_FRAMES[int(seconds * 5) % 4]} glmsql: query {len(purposes) - 1}, {purposes[-1]}, {seconds:.0f} s"
            width = max(width, len(line))
            print("\r" + line.ljust(width), end="", file=stream, flush=True)
            finished.wait(0.2)
        if width:
            print("\r" + " " * width + "\r", end="", file=stream, flush=True)

    drawing = threading.Thread(target=draw, name="glmsql-progress", daemon=True)
    drawing.start()
    try:
        yield purposes.append
    finally:
        finished.set()
        drawing.join()
