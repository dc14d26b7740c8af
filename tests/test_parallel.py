"""Stages that run side by side."""

import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from afbench.common.errors import AfbenchError
from afbench.common.parallel import Workers, parallel_map, run_concurrently


def test_stages_overlap_and_share_their_threads():
    both_begun, threads = threading.Barrier(2, timeout=30), set()

    def square(number):
        threads.add(threading.get_ident())
        time.sleep(0.01)
        return number**2

    def stage(numbers):
        both_begun.wait()
        return list(parallel_map(square, numbers, 2))

    assert run_concurrently([lambda: stage([1, 2, 3]), lambda: stage([4, 5, 6])], 2, None) == [[1, 4, 9], [16, 25, 36]]
    assert len(threads) <= 2


def test_a_failure_stops_the_others_and_is_the_error_that_is_given():
    done = []

    def endless():
        for number in parallel_map(lambda number: time.sleep(0.01) or number, range(3000), 1):
            done.append(number)

    def failing():
        raise AfbenchError("The disk is full.")

    with pytest.raises(AfbenchError, match="disk is full"):
        run_concurrently([endless, failing, *[endless] * 5], 1, None)
    assert len(done) < 1000


def test_no_stage_is_begun_after_a_failure():
    begun = []

    def stage():
        begun.append(None)
        time.sleep(0.05)
        raise AfbenchError("The disk is full.")

    with pytest.raises(AfbenchError):
        run_concurrently([stage] * 50, 1, None, at_once=1)
    assert len(begun) < 25


def test_a_cluster_worker_keeps_its_temporary_folder_until_its_last_task_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    both_begun, first_has_ended = threading.Barrier(2, timeout=30), threading.Event()

    def last_task():
        both_begun.wait()
        first_has_ended.wait(30)
        return tempfile.gettempdir()

    # The threads of this executor stand in for the threads of one Dask worker.
    with ThreadPoolExecutor(2) as executor:
        workers = Workers(executor, lambda: 2, client=object(), tmp_dir=str(tmp_path / "scratch"))
        first, last = workers.submit(both_begun.wait), workers.submit(last_task)
        first.result()
        first_has_ended.set()
        assert last.result() == str(tmp_path / "scratch")
    assert tempfile.gettempdir() == str(tmp_path)
