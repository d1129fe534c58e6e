"""The progress of a call from Python: a bar in a notebook, the live line on a terminal, and else nothing."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import Any

from reach.views.report_page import tag
from reach.views.terminal.progress import Show, compiling_line, live_line

_QUIET_SECONDS = 0.5
"""Work that ends sooner shows nothing."""
_REDRAW_SECONDS = 0.25


class Bar:
    def __init__(self, text: str, line: Show | None = None) -> None:
        self.text, self._line = text, line
        self.share: float | None = None
        """How much is done, where that can be known."""

    def show(self, text: str) -> None:
        self.text = text
        if self._line:
            self._line(text)

    def count(self, done: int, total: int) -> None:
        self.share = done / max(total, 1)
        self.show(f"Confirmed: {done:,} of {total:,}")

    def bundle(self) -> dict[str, str]:
        value = {} if self.share is None else {"value": f"{self.share:.3f}"}
        bar = tag("progress", style="width: 12em; margin-right: 1em; vertical-align: middle", **value)
        text = compiling_line() or self.text
        html = tag("div", bar, text, class_="tex2jax_ignore mathjax_ignore")
        return {"text/html": str(html), "text/plain": text}


@contextlib.contextmanager
def progress_bar(first: str, wanted: bool = True) -> Iterator[Bar]:
    """It is wiped when the block ends."""
    if not wanted:
        yield Bar(first)
    elif _in_notebook():
        with _drawn(bar := Bar(first)):
            yield bar
    else:
        with live_line(first) as line:
            yield Bar(first, line)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


@contextlib.contextmanager
def _drawn(bar: Bar) -> Iterator[None]:
    """A thread draws, since a round or a compilation may take long, and rounds may come by the thousand."""
    finished = threading.Event()
    # The context tells the kernel which cell the output belongs to.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(_draw, bar, finished), daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _draw(bar: Bar, finished: threading.Event) -> None:
    from IPython.display import display

    if finished.wait(_QUIET_SECONDS):
        return
    handle: Any = display(shown := bar.bundle(), raw=True, display_id=True)
    while not finished.wait(_REDRAW_SECONDS):
        if (now := bar.bundle()) != shown:
            handle.update(shown := now, raw=True)
    handle.update({"text/html": "", "text/plain": ""}, raw=True)
