"""Pairs of tracks that the user has marked as related, such as a song and its remix.

A match between two related tracks is not counted as a false alarm.
"""

from collections.abc import Collection
from typing import TypeAlias

from afbench.common.cache import key_of
from afbench.common.errors import first_few, note
from afbench.common.files import PathLike
from afbench.tables.reader import Schema, read_table

RelatedPairs: TypeAlias = frozenset[frozenset[str]]  # Each pair of track ids is unordered.

_SCHEMA = Schema("related tracks", ("track_id", "reference_id"))


def read_related(path: PathLike | None) -> RelatedPairs:
    """Read the pairs of related tracks from the `--related` file. Without a file, no tracks are related."""
    if path is None:
        return frozenset()
    table = read_table(path, _SCHEMA)
    return frozenset(map(frozenset, zip(table.ids("track_id"), table.ids("reference_id"), strict=True)))


def budget_signature(per_hour: float, related: RelatedPairs) -> str:
    """Return the part of a signature that identifies the false-alarm budget and the related tracks.

    A signature is the line of text that identifies the data and the rules behind a result.
    """
    digest = key_of(sorted(map(sorted, related)))[:12] if related else "none"
    return f"budget:{per_hour:.6g}|related:{digest}"


def note_unknown_ids(related: RelatedPairs, known: Collection[str], owner: str) -> None:
    """Warn about ids in `related` that are not in `known`, because those entries have no effect.

    `owner` names the source of the known ids in the warning, such as "this dataset".
    """
    if unknown := sorted({name for pair in related for name in pair}.difference(known)):
        note(
            f"--related names {first_few(unknown)}, which {owner} does not have; "
            "spell each id as it appears in the report's list of false alarms."
        )
