"""Protect the files that are already in the run folder, which is the `--out` folder of `afbench run`."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import AfbenchError, capture_notes, note
from afbench.common.names import all_files
from afbench.common.ownership import set_aside
from afbench.leaderboard.reading_results import RESULTS, read_results
from afbench.leaderboard.results import Results, parse_signature
from afbench.tables.tracks import read_tracks

REPORT = "report.html"


def prepare_run_folder(out: Path, inputs: Sequence[Path]) -> None:
    """Check that `out` is safe to use as a run folder, and mark it as a run folder by creating `out/.done`.

    `out` must be new, empty or the folder of an earlier run. `inputs` are the folders and track lists that the run
    reads. `out` must not lie inside an input folder, and must not contain any input audio.
    """
    for path in inputs:
        if not path.exists():
            raise AfbenchError(f"{path}: no such file or folder; check the path.")
        if out.resolve().is_relative_to(path.resolve()):
            raise AfbenchError(
                f"{out} is inside {path}, so the generated queries would be read as input; set --out to a folder "
                f"outside {path}."
            )
        if out.is_dir() and (track := _first_audio_inside(out, path)):
            raise AfbenchError(
                f"{track} is inside {out}, whose contents the run replaces; move the audio out, or choose another "
                "folder with --out."
            )
    if out.exists() and not (out / ".done").is_dir() and (out.is_file() or any(out.iterdir())):
        raise AfbenchError(f"{out} holds other files; give --out a new or empty folder.")
    (out / ".done").mkdir(parents=True, exist_ok=True)


def _first_audio_inside(out: Path, source: Path) -> Path | None:
    """Return the first file of `source` that is inside `out`, or is reached through a symbolic link in `out`.

    `source` is a folder or a track list. The result is None if it has no such file.
    """
    with capture_notes():  # The track list is read again later, and its warnings are shown then.
        files = all_files(source) if source.is_dir() else map(Path, read_tracks(source)["track_file"])
    out_prefix = os.path.join(out.resolve(), "")

    def leads_through_out(path: Path) -> bool:
        for _ in range(40):  # Linux follows at most 40 symbolic links in a path.
            location = path.parent.resolve() / path.name
            if str(location).startswith(out_prefix):
                return True
            if not location.is_symlink():
                break
            path = location.parent / os.readlink(location)
        return False

    return next(filter(leads_through_out, files), None)


def back_up_replaced_results(out: Path, new_results: Results) -> None:
    """Move the old results and report in `out` to `replaced/`, if overwriting them would lose information.

    Nothing is moved if `new_results` come from the same suite, `--size`, music and audio for negative queries, and
    include every matcher and condition of the old results.
    """
    with suppress(AfbenchError):
        if not (out / RESULTS).exists() or _result_keys(read_results(out)) <= _result_keys(new_results):
            return
    backup = set_aside([path for path in (out / RESULTS, out / REPORT) if path.exists()], out)
    note(
        f"The previous results cover matchers, conditions or inputs that this run does not, so they and their "
        f"report were moved to {backup}."
    )


def _result_keys(results: Results) -> set[tuple[str | None, ...]]:
    """Return one identifying tuple for each combination of a matcher and a condition in `results`.

    Each tuple identifies the run's suite, `--size`, music and audio for negative queries. These are followed by the
    names of the matcher and the condition.
    """
    run_inputs = [parse_signature(results.signature).get(part) for part in ("suite", "size", "music", "negatives")]
    return {
        (*run_inputs, system["name"], condition) for system in results.systems for condition in system["conditions"]
    }
