"""Checks that keep `run` from harming what is already in its output folder."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import AfbenchError, capture_notes, note
from afbench.common.names import all_files
from afbench.common.ownership import set_aside
from afbench.leaderboard.results import Results, parse_signature
from afbench.leaderboard.stored import RESULTS, read_results
from afbench.tables.tracks import read_tracks

REPORT = "report.html"


def claim_folder(out: Path, inputs: Sequence[Path]) -> None:
    """Mark `out` as a run's folder. It must be new, empty or an earlier run's, and apart from all input audio."""
    for path in inputs:
        if not path.exists():
            raise AfbenchError(f"{path}: no such file or folder; check the path.")
        if out.resolve().is_relative_to(path.resolve()):
            raise AfbenchError(f"{out} is inside {path}, where its queries would be taken for input; put it elsewhere.")
        if out.is_dir() and (track := _first_audio_inside(out, path)):
            raise AfbenchError(
                f"{track} is inside {out}, whose contents the run replaces; move the audio out, or give another --out."
            )
    if out.exists() and not (out / ".done").is_dir() and (out.is_file() or any(out.iterdir())):
        raise AfbenchError(f"{out} holds other files; give --out a new or empty folder.")
    (out / ".done").mkdir(parents=True, exist_ok=True)


def _first_audio_inside(out: Path, source: Path) -> Path | None:
    """Return a file of a folder or a track list that lies inside `out`, or is reached through a link in there."""
    with capture_notes():  # The list is read again later.
        files = all_files(source) if source.is_dir() else map(Path, read_tracks(source)["track_file"])
    inside = os.path.join(out.resolve(), "")

    def leads_through_out(path: Path) -> bool:
        for _ in range(40):  # Linux follows as many links.
            place = path.parent.resolve() / path.name
            if str(place).startswith(inside):
                return True
            if not place.is_symlink():
                break
            path = place.parent / os.readlink(place)
        return False

    return next(filter(leads_through_out, files), None)


def keep_fuller_results(out: Path, new: Results) -> None:
    """Move the results and the report in `out` to `replaced/`, unless `new` supersedes every score in them."""
    with suppress(AfbenchError):
        if not (out / RESULTS).exists() or _scores_in(read_results(out)) <= _scores_in(new):
            return
    kept = set_aside([path for path in (out / RESULTS, out / REPORT) if path.exists()], out)
    note(f"The previous results have scores that this run lacks, so they and their report are kept in {kept}.")


def _scores_in(results: Results) -> set[tuple[str | None, ...]]:
    """Identify each score by the suite, size and music of its run, its matcher and its condition."""
    run = [parse_signature(results.signature).get(part) for part in ("suite", "size", "music", "negatives")]
    return {(*run, system["name"], condition) for system in results.systems for condition in system["conditions"]}
