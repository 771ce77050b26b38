"""Fetching results from workers that may die."""

import os
import time

import pytest
from rich.console import Console

from ensemble.execution.pending import Pending
from ensemble.execution.pool import LocalPool
from ensemble.execution.progress import Bar


class DiesWhenSent:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        (self.folder / "lost").touch()
        os._exit(1)


def once_there(path):
    while not path.exists():
        time.sleep(0.05)
    return path.name


def lost_once(folder):
    return once_there(folder / "go") if (folder / "lost").exists() else DiesWhenSent(folder)


@pytest.mark.slow
def test_a_result_that_is_lost_with_its_worker_holds_up_no_other(tmp_path):
    with LocalPool(2) as pool:
        client, bar = pool.client(2), Bar(Console(quiet=True), 2, "tasks")
        with Pending(pool, client, bar) as pending:
            pending.send("first", lost_once, tmp_path)
            pending.send("second", once_there, tmp_path / "lost")
            before = pending.arrivals(wait=60)
            (tmp_path / "go").touch()
            assert before == [("second", "lost")]
            assert pending.arrivals(wait=60) == [("first", "go")]
