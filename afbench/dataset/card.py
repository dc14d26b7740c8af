"""What a published dataset says about itself: its card, and the credit that its tracks are owed."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence

import pandas as pd

from afbench.common.errors import first_few, note, plural
from afbench.common.markdown import escape_markdown
from afbench.dataset.manifest import Manifest

_CREDITS = {  # each column of the attribution, and what a track list may call it
    "artist_name": ("artist_name", "artist"),
    "track_title": ("track_title", "title"),
    "track_url": ("track_url", "url"),
    "license_title": ("license_title", "license", "licence"),
    "license_url": ("license_url", "licence_url"),
}
_FOLDER_FLAGS = {
    "noise": "--noise-dir",
    "speech": "--speech-dir",
    "impulses": "--impulse-dir",
    "microphones": "--microphone-dir",
}


def attribution(tracks: pd.DataFrame | None, ids: Collection[str], recordings: Sequence[str]) -> pd.DataFrame:
    """A row for each track in the dataset. What may not be free to publish gets a note."""
    listed = pd.DataFrame() if tracks is None else tracks.set_index("track_id").rename(columns=str.lower)
    credits = pd.DataFrame(index=pd.Index(sorted(ids), name="track_id"))
    for column, names in _CREDITS.items():
        given = next((listed.loc[:, [name]].iloc[:, 0] for name in names if name in listed), pd.Series(dtype=object))
        credits[column] = given.reindex(credits.index).fillna("").astype(object)
    licences = _licences(credits)
    if unknown := [name for name, licence in licences.items() if not licence]:
        cure = "add a license column to the dataset's track list, and publish only what you may"
        note(f"No licence is known for {plural(len(unknown), 'track')} ({first_few(unknown)}); {cure}.")
    if closed := [name for name, licence in licences.items() if re.search(r"(?i)\bnd\b|no-?\s?deriv", licence)]:
        note(
            f"The licence of {plural(len(closed), 'track')} ({first_few(closed)}) "
            f"forbids derivatives, which queries are."
        )
    if reserved := [name for name, licence in licences.items() if re.search(r"(?i)all\W*rights\W*reserved", licence)]:
        note(
            f"All rights are reserved for {plural(len(reserved), 'track')} ({first_few(reserved)}); "
            "get the owner's permission before you publish."
        )
    if recordings:
        note(f"No licence is known for {plural(len(recordings), 'recording')} of yours ({first_few(recordings)}).")
    return credits.reset_index()


def _licences(credits: pd.DataFrame) -> dict[str, str]:
    rows = zip(credits.index, credits["license_url"], credits["license_title"], strict=True)
    return {name: url or title for name, url, title in rows}


def dataset_licences(credits: pd.DataFrame, recordings: Sequence[str], manifest: Manifest | None) -> list[str]:
    """Return the URLs of the dataset's licences, or an empty list unless every file has one.

    No licence is known for the user's noise, speech and room `recordings`, or for queries that afbench did not
    generate from the tracks alone.
    """
    licences = set(_licences(credits).values())
    if recordings or not _has_generated_queries(manifest) or not all(re.match("https?://", url) for url in licences):
        return []
    return sorted(licences)


def _has_generated_queries(manifest: Manifest | None) -> bool:
    return manifest is not None and not manifest.rerecordings


def description(manifest: Manifest | None) -> str:
    own = manifest.settings.get("profile", {}).get("description") if manifest else None
    what = "A benchmark for audio fingerprinting: distorted excerpts of reference tracks, with their true places."
    channel = (
        "The queries were then played through a channel and recorded." if manifest and manifest.rerecordings else ""
    )
    return " ".join(filter(None, (what, own, channel)))


def dataset_card(
    name: str,
    manifest: Manifest | None,
    counts: dict[str, int],
    credits: pd.DataFrame,
    recordings: Sequence[str],
    stated_licence: str | None,
) -> str:
    """Write the dataset's README. `stated_licence` is the one that its publisher gives with `--license`."""
    sizes = {label: f"{number:,}" for label, number in counts.items()}
    if manifest:
        sizes["queries with no answer"] = f"{manifest.counts.get('negative_queries', 0):,}"
        sizes["hours of queries"] = f"{manifest.counts.get('seconds', 0) / 3600:,.2f}"
    licences = Counter(_licences(credits).values())
    lines = [
        *(f"# {escape_markdown(name)}", "", escape_markdown(description(manifest)), "", "| | |", "| --- | ---: |"),
        *(f"| {label} | {size} |" for label, size in sizes.items()),
        *("", "## Use", ""),
        "Index `references/`, look up each file in `queries/`, and score the result against `annotations.csv`:",
        *("", "    afbench evaluate --dataset . -m matches.csv --summary", ""),
        "`afbench verify .` checks the audio against the annotations, and every file against `SHA256SUMS`.",
        *("", "## How it was made", "", *_method(manifest), "", "## Licences", ""),
        "The references are unchanged. The queries are adaptations of them: cut, distorted and mixed, and so under the",
        "same terms, share-alike included. `ATTRIBUTION.csv` gives each track's artist, title, source and licence,",
        "where they are known.",
        *("", "| licence | tracks |", "| --- | ---: |"),
        *(f"| {escape_markdown(licence) or 'not known'} | {tracks:,} |" for licence, tracks in licences.most_common()),
    ]
    if recordings:
        count = plural(len(recordings), "recording")
        lines += ["", f"No licence is known for {count} in `sources/`, which the queries also contain."]
    if not _has_generated_queries(manifest):
        lines += ["", "The queries were recorded or made elsewhere, and no licence is known for their other sound."]
    if stated_licence:
        lines += ["", f"The publisher gives the dataset's licence as {escape_markdown(stated_licence)}."]
    elif not dataset_licences(credits, recordings, manifest):
        lines += ["", "No licence is stated for the dataset as a whole. Check each file's terms before you use it."]
    return "\n".join(lines) + "\n"


def _method(manifest: Manifest | None) -> list[str]:
    if not manifest:
        return ["Not by afbench, so no recipe or command is known."]
    synthetic = "Noise, speech and rooms whose names begin with `synthetic` are synthetic."
    if not manifest.rerecordings:
        return [
            *_command_and_tools(manifest),
            f"{synthetic} `manifest.json` holds the whole",
            "profile, and `afbench render . -q again` makes the queries again from `recipe.jsonl`. "
            "Anything in `sources/`",
            "is there for that alone: do not show it to a matcher.",
        ]
    if manifest.is_from_another_toolkit:
        lines = ["The queries that were played are not by afbench, so no command is known for them.", ""]
    else:
        lines = ["This made the queries that were played:", "", *_command_and_tools(manifest), synthetic, ""]
    for one in manifest.rerecordings:
        lines += [
            "They were written out by `afbench playback`, passed through a channel, and cut by `afbench rerecord` from "
            f"{plural(len(one.takes), 'take')}: {len(one.seconds):,} were kept, and {len(one.left_out):,} left out.",
            "",
        ]
    return [
        *lines,
        "No recipe can render these queries. The annotations are those of the dataset that was played, so their",
        "distortions do not include the channel. `manifest.json` names the takes, and what was left out. Anything in",
        "`sources/` is heard in the queries and is no reference: do not show it to a matcher.",
    ]


def _command_and_tools(manifest: Manifest) -> list[str]:
    settings = manifest.settings
    flags = {"--profile": "name", "-n": "chunks", "-c": "codec", "-r": "sample_rate", "--sweep": "sweep"}
    flags |= {"--negatives": "negatives", "--distractors": "distractors"}
    words = ["afbench", "generate", "tracks.csv", "--out", "dataset", "-s", str(manifest.seed)]
    words += [word for flag, key in flags.items() if settings.get(key) for word in (flag, str(settings[key]))]
    words += ["--mono"] if settings.get("mono") else []
    words += [word for kind in settings.get("recordings", ()) for word in (_FOLDER_FLAGS.get(kind, "--"), kind)]
    tools = ", ".join(f"{tool} {version}" for tool, version in manifest.tools.items())
    return [
        "    " + " ".join(shlex.join(words).splitlines()),
        "",
        f"Tools: {escape_markdown(tools)}. "
        f"{' '.join(f'Fallback: {escape_markdown(one)}.' for one in manifest.fallbacks)}".strip(),
        "",
    ]


def blind_card(counts: dict[str, int]) -> str:
    paragraphs = [
        "# A blind audio fingerprinting dataset",
        f"Find the {counts['references']:,} tracks of `references/` in the {counts['queries']:,} files of `queries/`.",
        "    afbench match . -o matches.csv --matcher mine.toml",
        "Send `matches.csv` to the organiser, who has the answers.",
        "The queries are adaptations of the tracks, and may contain other sound. `ATTRIBUTION.csv` gives each "
        "reference's artist and licence, where they are known.",
    ]
    return "\n\n".join(paragraphs) + "\n"
