"""Write the documentation of a packaged dataset: its dataset card (`README.md`) and its attribution table.

The attribution table credits each track's artist and states its licence. In this module, `recordings` are the paths of
the user's files of noise, speech, impulse responses and unknown music, for which no licence information is available.
"""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence

import pandas as pd

from afbench.common.errors import first_few, note, plural
from afbench.common.markdown import escape_markdown
from afbench.dataset.manifest import Manifest

_CREDITS = {  # Each key is a column of the attribution table, and its value lists the accepted track-list headings.
    "artist_name": ("artist_name", "artist"),
    "track_title": ("track_title", "title"),
    "track_url": ("track_url", "url"),
    "license_title": ("license_title", "license", "licence"),
    "license_url": ("license_url", "licence_url"),
}
_FOLDER_FLAGS = {
    "noise": "--noise-dir",
    "speech": "--speech-dir",
    "negatives": "--negatives-dir",
    "impulses": "--impulse-dir",
    "microphones": "--microphone-dir",
}


def attribution(tracks: pd.DataFrame | None, ids: Collection[str], recordings: Sequence[str]) -> pd.DataFrame:
    """Return the attribution table for the tracks in `ids`, and warn about audio that may not be free to publish."""
    track_table = pd.DataFrame() if tracks is None else tracks.set_index("track_id").rename(columns=str.lower)
    credits = pd.DataFrame(index=pd.Index(sorted(ids), name="track_id"))
    for column, accepted_names in _CREDITS.items():
        # Lower-casing the headings can produce duplicates, in which case the first such column is used.
        matching_columns = (track_table.loc[:, [name]].iloc[:, 0] for name in accepted_names if name in track_table)
        values = next(matching_columns, pd.Series(dtype=object))
        credits[column] = values.reindex(credits.index).fillna("").astype(object)
    licences = _licences(credits)
    if unknown := [name for name, licence in licences.items() if not licence]:
        hint = "add a license column to the dataset's track list, and publish only audio that you may share"
        note(f"No licence is known for {plural(len(unknown), 'track')} ({first_few(unknown)}); {hint}.")
    if no_derivatives := [name for name, licence in licences.items() if re.search(r"(?i)\bnd\b|no-?\s?deriv", licence)]:
        note(
            f"The licence of {plural(len(no_derivatives), 'track')} ({first_few(no_derivatives)}) "
            "forbids derivatives, and queries are derivative works."
        )
    if reserved := [name for name, licence in licences.items() if re.search(r"(?i)all\W*rights\W*reserved", licence)]:
        note(
            f"All rights are reserved for {plural(len(reserved), 'track')} ({first_few(reserved)}); "
            "get the owner's permission before you publish."
        )
    if recordings:
        note(
            f"No licence is known for {plural(len(recordings), 'recording')} that you supplied as noise, speech, "
            f"impulse responses or unknown music ({first_few(recordings)})."
        )
    return credits.reset_index()


def _licences(credits: pd.DataFrame) -> dict[str, str]:
    """Return each track's licence, keyed by track id.

    The licence is given by its URL, or by its title if the URL is unknown. If both are unknown, it is an empty string.
    """
    rows = zip(credits.index, credits["license_url"], credits["license_title"], strict=True)
    return {track_id: url or title for track_id, url, title in rows}


def dataset_licences(credits: pd.DataFrame, recordings: Sequence[str], manifest: Manifest | None) -> list[str]:
    """Return the URLs of the dataset's licences, or an empty list if any file lacks a licence URL.

    The list is always empty if the dataset uses any of the user's `recordings`, whose licences are unknown. It is also
    empty if the queries are real recordings, or if another tool made them, because such queries may contain sound of
    unknown origin.
    """
    licences = set(_licences(credits).values())
    if recordings or not _has_generated_queries(manifest) or not all(re.match("https?://", url) for url in licences):
        return []
    return sorted(licences)


def _has_generated_queries(manifest: Manifest | None) -> bool:
    """Return True if afbench rendered the queries, and False for real recordings or another tool's queries."""
    return manifest is not None and not manifest.rerecordings


def description(manifest: Manifest | None) -> str:
    """Return a one-paragraph description of the dataset, for its card and its Croissant metadata."""
    content = "distorted excerpts of reference tracks,"
    if manifest and "programme" in manifest.settings.get("profile", {}):
        content = "synthetic broadcasts, in which the plays of reference tracks are"
    sentences = [
        f"A benchmark for audio fingerprinting. The queries are {content} annotated with their true positions."
    ]
    if manifest:
        profile_description = manifest.settings.get("profile", {}).get("description")
        if profile_description:
            sentences.append(profile_description)
        if manifest.rerecordings:
            sentences.append("The queries were then played through a channel and recorded.")
    return " ".join(sentences)


def dataset_card(
    name: str,
    manifest: Manifest | None,
    counts: dict[str, int],
    credits: pd.DataFrame,
    recordings: Sequence[str],
    stated_licence: str | None,
) -> str:
    """Return the text of the dataset's README. `stated_licence` is the value of the `--license` option."""
    sizes = {label: f"{number:,}" for label, number in counts.items()}
    if manifest:
        sizes["negative queries (not from any reference)"] = f"{manifest.counts.get('negative_queries', 0):,}"
        sizes["hours of queries"] = f"{manifest.counts.get('seconds', 0) / 3600:,.2f}"
    licences = Counter(_licences(credits).values())
    lines = [
        f"# {escape_markdown(name)}",
        "",
        escape_markdown(description(manifest)),
        "",
        "| | |",
        "| --- | ---: |",
        *(f"| {label} | {size} |" for label, size in sizes.items()),
        "",
        "A chunk is one distorted excerpt within a query. Each chunk has one row in `annotations.csv`.",
        "",
        "## Use",
        "",
        "Index the tracks in `references/` with your matcher, look up each file in `queries/`, and save the results as",
        "`matches.csv`. Then score them against `annotations.csv`:",
        "",
        "    afbench evaluate --dataset . -m matches.csv --summary",
        "",
        "`afbench verify .` checks the audio against the annotations, and every file against `SHA256SUMS`.",
        "",
        "## How it was made",
        "",
        *_provenance_section(manifest),
        "",
        "## Licences",
        "",
        "The references are unmodified. The queries were cut from them, distorted and mixed, so they are adaptations",
        "and are covered by the same licence terms, including any share-alike requirement. `ATTRIBUTION.csv` lists",
        "each track's artist, title, source and licence, where they are known.",
        "",
        "| licence | tracks |",
        "| --- | ---: |",
        *(f"| {escape_markdown(licence) or 'not known'} | {tracks:,} |" for licence, tracks in licences.most_common()),
    ]
    if recordings:
        count = plural(len(recordings), "recording")
        lines += ["", f"No licence is known for {count} in `sources/`, which the queries also contain."]
    if not _has_generated_queries(manifest):
        lines += [
            "",
            "The queries were recorded or made outside afbench. They may contain sound that is not from the tracks,",
            "and no licence is known for that sound.",
        ]
    if stated_licence:
        lines += ["", f"The publisher gives the dataset's licence as {escape_markdown(stated_licence)}."]
    elif not dataset_licences(credits, recordings, manifest):
        lines += ["", "No licence is stated for the dataset as a whole. Check each file's terms before you use it."]
    return "\n".join(lines) + "\n"


def _provenance_section(manifest: Manifest | None) -> list[str]:
    """Return the lines of the card's section on how the dataset was made."""
    if not manifest:
        return ["This dataset was not generated by afbench, so its recipes and command are unknown."]
    synthetic = "Any noise, speech or room whose name begins with `synthetic` was synthesised, not recorded."
    if not manifest.rerecordings:
        return [
            *_command_and_tools(manifest),
            synthetic,
            "`manifest.json` contains the full profile (the rules for sampling excerpts and distortions), and",
            "`recipe.jsonl` records the sampled choices for each query. To rebuild the queries from the recipes, run",
            "`afbench render . -q again`. The files in `sources/` are needed only for that purpose, so do not give",
            "them to a matcher.",
        ]
    if manifest.is_from_another_toolkit:
        lines = ["The original queries were not generated by afbench, so their command is unknown.", ""]
    else:
        lines = ["This command generated the original queries:", "", *_command_and_tools(manifest), synthetic, ""]
    for rerecording in manifest.rerecordings:
        lines += [
            "The queries were joined into one file by `afbench playback`, played through a channel and recorded in "
            f"{plural(len(rerecording.takes), 'take')}. `afbench rerecord` then cut the queries out of the recorded "
            f"audio: {len(rerecording.seconds):,} were kept, and {len(rerecording.left_out):,} left out.",
            "",
        ]
    return [
        *lines,
        "No recipe can render these queries, because they are recordings. The annotations were copied from the",
        "original dataset, so they do not describe the distortion that the channel added. `manifest.json` lists the",
        "takes and the queries that were left out. The files in `sources/` occur in the queries but are not",
        "references, so do not give them to a matcher.",
    ]


def _command_and_tools(manifest: Manifest) -> list[str]:
    """Return the lines of the card that show the `afbench generate` command and the tool versions."""
    settings = manifest.settings
    flags = {"--profile": "name", "-n": "chunks", "-c": "codec", "-r": "sample_rate", "--sweep": "sweep"}
    flags |= {"--hours": "hours", "--negatives": "negatives", "--distractors": "distractors"}
    words = ["afbench", "generate", "tracks.csv", "--out", "dataset", "-s", str(manifest.seed)]
    for flag, key in flags.items():
        if settings.get(key):
            words += [flag, str(settings[key])]
    if settings.get("mono"):
        words.append("--mono")
    for kind in settings.get("recordings", ()):
        words += [_FOLDER_FLAGS.get(kind, "--"), kind]
    tools = ", ".join(f"{tool} {version}" for tool, version in manifest.tools.items())
    command = " ".join(shlex.join(words).splitlines())
    fallbacks = " ".join(f"Fallback: {escape_markdown(fallback)}." for fallback in manifest.fallbacks)
    caveat = "The command leaves out options that exist only in Python, such as a profile passed as a dictionary."
    return [f"    {command}", "", caveat, "", f"Tools: {escape_markdown(tools)}. {fallbacks}".strip(), ""]


def blind_card(counts: dict[str, int]) -> str:
    """Return the README of a blind dataset, which is published without its annotations for use in a challenge."""
    paragraphs = [
        "# A blind audio fingerprinting dataset",
        f"Find the {counts['references']:,} tracks of `references/` in the {counts['queries']:,} files of `queries/`.",
        "    afbench match . -o matches.csv --matcher mine.toml",
        "Send `matches.csv` to the organiser, who has the annotations and will score your matches.",
        "The queries are adaptations of the tracks, and may contain other sound. `ATTRIBUTION.csv` gives each "
        "reference's artist and licence, where they are known.",
    ]
    return "\n\n".join(paragraphs) + "\n"
