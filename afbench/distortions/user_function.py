"""Load a user's Python function from its source, and call it on audio with seeded random numbers."""

import functools
import hashlib
import inspect
import random
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError, suggestion
from afbench.common.samples import Audio

# The global random generators are shared by all threads, so only one function runs at a time in each process.
_lock = threading.Lock()


def source_hash(source: str) -> str:
    """Return the SHA-256 hash of a file's text."""
    return hashlib.sha256(source.encode()).hexdigest()


def call_function(
    function: str, source: str, audio: Audio, rate: int, parameters: Mapping[str, Any], seed: int, *, instance: int = 0
) -> tuple[Audio, Any]:
    """Call the `function`, named as `file.py:name`, and return its audio and its time map, which may be None.

    The function gets the samples as audiomentations and pedalboard expect them: as a one-dimensional array for mono,
    and with one row per channel for stereo. A class is first instantiated with `parameters`, and then called.

    The file is run once for each `instance`. Comparing two instances reveals random numbers that are drawn on loading.
    """
    file, _, name = function.rpartition(":")
    samples = audio[:, 0].copy() if audio.shape[1] == 1 else audio.T.copy()
    with _lock, _reported(function):
        with _seeded(0):
            members = vars(_module(file, source, instance))
        if not callable(target := members.get(name)):
            names = [key for key, value in members.items() if callable(value) and not key.startswith("_")]
            raise AfbenchError(f"{file} defines no function {name}; {suggestion(name, names)}")
        keywords = dict(parameters)
        with suppress(TypeError, ValueError):  # Some compiled functions have no signature.
            keywords |= {"seed": seed} if "seed" in inspect.signature(target).parameters else {}
        with _seeded(seed):
            call: Any = target(**keywords) if inspect.isclass(target) else functools.partial(target, **keywords)
            result = call(samples, rate)
        output, time_map = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        output = np.asarray(output)
    if output.dtype.kind != "f" or not (output.ndim == 1 or (output.ndim == 2 and len(output) in (1, 2))):
        raise AfbenchError(
            f"The function {function} returned {type(result).__name__} with the shape {output.shape} and the type "
            f"{output.dtype}. Return floating-point samples, with one row for each of at most two channels."
        )
    channels = np.atleast_2d(output).T.astype(np.float32)
    if channels.shape[1] != audio.shape[1]:
        channels = np.repeat(channels.mean(axis=1, keepdims=True), audio.shape[1], axis=1)
    return np.ascontiguousarray(channels), time_map


@functools.lru_cache(maxsize=32)
def _module(file: str, source: str, instance: int) -> ModuleType:
    """Run a file's source as a module, once for each `instance` in each process."""
    module = ModuleType(f"afbench_effect_{source_hash(source)[:16]}_{instance}")
    sys.modules[module.__name__] = module  # Dataclasses look their module up here.
    exec(compile(source, file, "exec"), vars(module))
    return module


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global random generators of Python, NumPy and (if it is loaded) PyTorch, and restore them afterwards."""
    torch = sys.modules.get("torch")
    states = random.getstate(), np.random.get_state(), torch.get_rng_state() if torch else None
    random.seed(seed)
    np.random.seed(seed)
    if torch:
        torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        if torch:
            torch.set_rng_state(states[2])


@contextmanager
def _reported(function: str) -> Iterator[None]:
    """Turn an exception from the user's code into an error that names the line in the user's file."""
    try:
        yield
    except AfbenchError:
        raise
    except (Exception, SystemExit) as error:
        file = function.rpartition(":")[0]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f" at {file}, line {lines[-1]}" if lines else ""
        raise AfbenchError(
            f"The function {function} failed{place}: {type(error).__name__}: {error}. It is called as "
            "function(samples, sample_rate, **parameters), and its file can import only installed packages."
        ) from error
