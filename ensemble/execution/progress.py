"""Telling the user what is going on: a bar on a terminal, and a line now and then in a log."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from ensemble._util.words import counted, duration

log = logging.getLogger("ensemble")

_LOG_INTERVAL = 30.0  # s


class _Handler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console, self._seen = console, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        # A sweep would repeat its citations and notes at every point.
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            self._console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def reporting(enabled: bool = True) -> Iterator[Console]:
    console = Console(stderr=True, quiet=not enabled)
    handler, level = _Handler(console), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield console
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class Bar:
    def __init__(self, console: Console, total: int, unit: str) -> None:
        self._unit = unit
        self._live = console.is_terminal or console.is_jupyter
        text = TextColumn("{task.description}", markup=False)
        self._progress = Progress(BarColumn(), text, console=console, disable=not self._live)
        self._task = self._progress.add_task("", total=total)
        self.total = total
        self._began: float | None = None  # when the first worker came
        self._logged, self._last_state = time.monotonic(), (True, "")

    def __enter__(self) -> "Bar":
        self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._progress.stop()

    def show(self, done: int, workers: int, waiting: str) -> None:
        now = time.monotonic()
        text = f"{done:,}/{self.total:,} {self._unit}"
        if workers and self._began is None:
            self._began = now
        waiting = waiting if workers else waiting or "waiting for workers"
        text += f", {counted(workers, 'worker')}" if workers else ""
        if workers and self._began is not None and 0 < done < self.total:
            text += f", {duration((now - self._began) / done * (self.total - done))} left"
        text += f", {waiting}" if waiting and done < self.total else ""
        self._progress.update(self._task, completed=done, description=text)
        state = (bool(workers), re.sub(r"[\d.,]+", "", waiting))
        has_changed = state != self._last_state
        if not self._live and (
            has_changed or done == self.total or now - self._logged > _LOG_INTERVAL
        ):
            self._progress.console.print(text, markup=False, highlight=False)
            self._logged, self._last_state = now, state
