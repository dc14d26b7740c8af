"""Locks and temporary folders, between processes and between machines that share storage."""

import errno
import fcntl
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import afbench
from afbench.common import locks
from afbench.common.files import scratch_folder
from afbench.common.locks import locked

LEAVES_A_FOLDER = """
import os, pathlib
from afbench.common.files import scratch_folder
with scratch_folder(pathlib.Path()) as folder:
    print(folder, flush=True)
    os._exit(0)
"""


@pytest.fixture(params=["flock", "no flock"])
def _either_kind_of_lock(request, monkeypatch):
    def not_implemented(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "no flock":
        monkeypatch.setattr(fcntl, "flock", not_implemented)


@pytest.mark.usefixtures("_either_kind_of_lock")
def test_a_run_that_starts_as_another_ends_is_the_only_holder(monkeypatch):
    first = locked(Path("lock"), "it")
    first.__enter__()
    acquire, endings = locks._acquire, [first]

    def after_the_first_has_ended(file, what):
        while endings:  # The second run has opened the file, and has not yet locked it.
            endings.pop().__exit__(None, None, None)
        return acquire(file, what)

    monkeypatch.setattr(locks, "_acquire", after_the_first_has_ended)
    with locked(Path("lock"), "it"), pytest.raises(afbench.AfbenchError, match="Another run"), locked(Path("lock"), ""):
        pass
    assert not Path("lock").exists()


def test_the_lock_is_still_held_when_its_file_is_deleted(monkeypatch):
    unlink, refusals = Path.unlink, []

    def with_a_rival(path, **options):
        monkeypatch.setattr(Path, "unlink", unlink)
        with pytest.raises(afbench.AfbenchError) as refusal, locked(path, "it"):
            pass
        refusals.append(refusal)
        unlink(path, **options)

    with locked(Path("lock"), "it"):
        monkeypatch.setattr(Path, "unlink", with_a_rival)
    assert len(refusals) == 1


def test_only_this_machines_abandoned_folders_are_removed(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "gpu-99999999")
    with scratch_folder(Path()) as on_another_host:
        monkeypatch.setattr(socket, "gethostname", lambda: "gpu")
        with scratch_folder(Path()):
            assert on_another_host.exists()


def test_an_abandoned_folder_is_removed_unless_another_container_holds_it():
    abandoned, in_a_container = (
        Path(subprocess.check_output([sys.executable, "-c", LEAVES_A_FOLDER], text=True).strip()) for _ in range(2)
    )
    assert in_a_container.exists() and not abandoned.exists()
    with locked(in_a_container / ".lock", "it"), scratch_folder(Path()):
        assert in_a_container.exists()


def test_a_live_folder_is_kept_by_a_container_that_cannot_see_its_process(monkeypatch):
    with scratch_folder(Path()) as live:
        monkeypatch.setattr(psutil, "pid_exists", lambda _: False)
        with scratch_folder(Path()):
            assert live.exists()
