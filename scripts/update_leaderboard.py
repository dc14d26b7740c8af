#!/usr/bin/env python3
"""Run matchers on one of the stored leaderboards, and add their results to that leaderboard's file in data/.

The audio is downloaded from Debian's packages into the work folder. The file is saved after each matcher, and keeps
the results of the other matchers, so a leaderboard can be measured in several parts. Without a matcher, the script only
downloads the audio.
"""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import afbench
from afbench.common.choices import Size
from afbench.common.files import write_text
from afbench.leaderboard.naming import matcher_specs, without_settings

ROOT = Path(__file__).resolve().parents[1]
# Each suite has a size, and a file in which its leaderboard is stored.
LEADERBOARDS: dict[str, tuple[Size, str]] = {
    "default": ("standard", "leaderboard.json"),
    "broadcast": ("small", "leaderboard-broadcast.json"),
    "uploads": ("small", "leaderboard-uploads.json"),
}
# The catalogue and the unknown music, from which negative queries are cut, come from different games.
PACKAGES = {
    "catalogue": (
        "asc-music drascula-music frozen-bubble-data hyperrogue-music singularity-music supertux-data "
        "warzone2100-music wesnoth-1.16-music xmoto-data"
    ),
    "unknown": (
        "btanks-data colobot-common-sounds extremetuxracer-data fillets-ng-data flare-game freedroidrpg-data "
        "hedgewars-data marsshooter-data megaglest-data naev-data supertuxkart-data warmux-data widelands-data"
    ),
}
# The slowest settings need hours for one batch of queries.
_TIMEOUT_SECONDS = 36_000


def download_audio(work: Path) -> None:
    """Create the folders `catalogue`, `unknown` and `prompts` in `work`, unless they exist."""
    work.mkdir(parents=True, exist_ok=True)
    for name in (*PACKAGES, "prompts"):
        if (work / name).exists():
            continue
        with tempfile.TemporaryDirectory(dir=work) as temporary:
            draft = Path(temporary, name)
            if name in PACKAGES:
                subprocess.run([ROOT / "scripts/get_music.sh", draft, *PACKAGES[name].split()], check=True)
            else:
                subprocess.run([ROOT / "scripts/get_speech.sh", "--prompts", draft], check=True)
            draft.rename(work / name)


def _contents(file: Path) -> dict[str, Any]:
    """Return the contents of a stored leaderboard, which are empty if its file does not exist yet."""
    return json.loads(file.read_bytes()) if file.exists() else {}


def add_matcher(suite: str, matcher: str, work: Path, skipped: list[str]) -> None:
    """Run one matcher, and save its results together with those that the suite's leaderboard already has."""
    size, file_name = LEADERBOARDS[suite]
    file = ROOT / "data" / file_name
    stored = _contents(file)
    board = afbench.run(
        work / "catalogue",
        work / suite,
        matchers=[matcher],
        suite=suite,
        size=size,
        negatives_dir=work / "unknown",
        speech_dir=work / "prompts",
        against=file if stored else None,
        skip_settings=skipped,
        timeout=_TIMEOUT_SECONDS,
    )
    for system in board.systems:
        if system["status"] == "failed":
            sys.exit(f"{matcher} failed, so {file} is unchanged. {system['error']}")
        # A run continues without a setting that fails, and would then rank the matcher by a weaker one.
        if failed := [trial["setting"] for trial in system["tried"] if trial["score"] is None]:
            sys.exit(f"The setting {failed[0]} failed, so {file} is unchanged. Try again, or use --skip-setting.")
    if _contents(file) != stored:
        sys.exit(f"{file} changed while {matcher} was running. Run this command again, which reuses the matches.")
    # The stored file stands alone, so it must not refer to its own earlier versions.
    results = asdict(board) | {"systems": [{**system, "origin": None} for system in board.systems], "changes": []}
    # A warning that the audio tools differed stays true of the matchers that were measured earlier.
    results["notes"] = list(dict.fromkeys([*stored.get("notes", ()), *board.notes]))
    write_text(file, json.dumps(results, separators=(",", ":"), allow_nan=False) + "\n")
    print(board.verdict, flush=True)


def main() -> None:
    """Download the audio if necessary, and run each matcher."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=LEADERBOARDS)
    parser.add_argument("matchers", nargs="*", metavar="matcher", help="a built-in matcher or a matcher file")
    parser.add_argument("--work", type=Path, default=Path("work/leaderboard"), help="the folder for audio and results")
    parser.add_argument("--skip-setting", action="append", default=[], metavar="MATCHER:SETTING")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        specs = without_settings(matcher_specs(options.matchers), options.skip_setting) if options.matchers else []
        download_audio(options.work)
        for matcher, spec in zip(options.matchers, specs, strict=True):
            skipped = [f"{spec.name}:{setting.label}" for setting in spec.skipped_settings]
            add_matcher(options.suite, matcher, options.work, skipped)
    except afbench.AfbenchError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
