"""What a person at a terminal sees of a run, and how they stop it."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

import numpy as np
from tqdm import tqdm

from dplast.fem import parallel

_QUIET = 10, 300  # seconds without a row before a log gets a line: at first, and at most
_MANY_PASSES = 10
_PRESSED: list[int] = []  # shared by blocks within each other, as a run is within a fit


class Progress:
    """A line for each row. Between rows, a bar on a terminal, and an occasional plain line elsewhere.

    Each interval counts the same, because times that are spaced by a factor take about as long each.
    """

    def __init__(self, times: Sequence[float], shown: bool) -> None:
        self._times, self._shown = np.array(times), shown  # from where the run takes up
        self._began = self._last = monotonic()
        self._quiet: float = _QUIET[0]
        self._bar = None
        if shown and sys.stderr.isatty():
            layout = "{desc} {percentage:3.0f} %|{bar:10}| {remaining} left{postfix}"
            self._bar = tqdm(total=1, desc="starting", bar_format=layout, leave=False, miniters=0, smoothing=0)

    def row(self, text: str) -> None:
        if self._shown:
            tqdm.write(text, file=sys.stderr)
            sys.stderr.flush()
            self._last = monotonic()

    def step(self, time: float, length: float, reason: str, passes: int) -> None:
        """``reason`` is what limits the step, and ``passes`` how many its attempt has made."""
        if not self._shown or (self._bar is None and monotonic() - self._last < self._quiet):
            return
        done = float(np.interp(time, self._times, np.linspace(0, 1, len(self._times))))
        text = f"t = {time:.4g} of {self._times[-1]:.4g}, dt = {length:.2g}"
        why = f"limited by {reason}" + (f"; pass {passes} of this step" if passes >= _MANY_PASSES else "")
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.set_postfix_str(why, refresh=False)
            self._bar.update(done - self._bar.n)
            return
        if done:
            text += f", about {tqdm.format_interval((monotonic() - self._began) * (1 / done - 1))} left"
        self.row(f"  {text}\n    {why}")
        self._quiet = min(1.5 * self._quiet, _QUIET[1])

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def holding_interrupts(comm: parallel.Comm) -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C until the call that this gives, where all ranks stop together. A second one acts at once."""

    def note(number: int, frame: Any) -> None:
        _PRESSED.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def check() -> None:
        if parallel.anywhere(comm, _PRESSED):
            raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield check
        check()  # or a loop over runs would go on
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _PRESSED.clear()
