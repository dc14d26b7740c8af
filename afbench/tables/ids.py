"""Reconcile ids that two tables spell differently.

A matcher or a spreadsheet may write the id `007` as a path (`music/007.mp3`), or drop its leading zeros (`7`). It may
also save a non-ASCII id in another code page (a legacy text encoding), which garbles the id. This module corrects, or
respells, such an id, but only if exactly one known id fits.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

import pandas as pd

from afbench.common.errors import capture_notes, first_few, note, plural
from afbench.common.names import id_of
from afbench.tables.table import categorical
from afbench.tables.text import in_other_code_pages

_WHOLE_NUMBER = re.compile(r"([0-9]+)(?:\.0+)?")


def _lookalike_key(name: str) -> str:
    """Return a key that ignores case, punctuation and Unicode form, for warning about ids that look alike."""
    return (
        name.lower()
        if name.isalnum() and name.isascii()
        else re.sub(r"\W", "", unicodedata.normalize("NFKC", name)).casefold()
    )


def _spelling_key(name: str) -> str:
    """Return a key that is the same for all spellings of an id.

    The key ignores a folder, a media extension, leading zeros and a trailing `.0`. For example, `music/007.mp3`, `007`
    and `7.0` all have the key `7`.
    """
    if name.isalnum() and name.isascii():
        return (name.lstrip("0") or "0") if name.isdigit() else name
    name = id_of(name)
    if number := _WHOLE_NUMBER.fullmatch(name):
        return number[1].lstrip("0") or "0"
    return name


def _by_key(names: Iterable[str]) -> dict[str, list[str]]:
    """Group ids by their spelling key."""
    groups = defaultdict(list)
    for name in names:
        groups[_spelling_key(name)].append(name)
    return groups


def respellings(names: Collection[str], known: Collection[str], place: str) -> dict[str, str]:
    """Find the ids in `names` that are different spellings of ids in `known`, and return the corrections.

    For example, if `names` contains `7` and `known` contains `007`, the result is `{"7": "007"}`.

    An id gets no correction if it is already in `known`, resembles no known id, or is ambiguous. An id is ambiguous if
    it fits several known ids, if it may name a different file from a similar id in `names`, or if it differs from a
    known id in case or punctuation. Ambiguous ids are reported in a warning. `place` says where `names` were read, and
    is put at the start of that warning.
    """
    unknown_names = sorted(set(names).difference(known))
    if not unknown_names:
        return {}
    resolved: dict[str, str] = {}
    ambiguous: list[str] = []
    known_by_key, names_by_key = _by_key(known), _by_key(names)
    lookalikes = {_lookalike_key(name): name for name in known}
    for name in unknown_names:
        keys = {_spelling_key(name)} & known_by_key.keys()
        if not keys:
            keys = set(map(_spelling_key, in_other_code_pages(name)))
        candidates = [known_id for key in sorted(keys) for known_id in known_by_key.get(key, ())]
        if not candidates:
            if _lookalike_key(name) in lookalikes:
                ambiguous.append(f"{name!r} (like {lookalikes[_lookalike_key(name)]})")
            continue
        exact_candidates = [candidate for candidate in candidates if id_of(candidate) == id_of(name)]
        best_candidates = exact_candidates or candidates
        variants = set(names_by_key[_spelling_key(name)])
        # A table that contains both 7 and 007, or both a/x.mp3 and b/x.mp3, may be referring to two different files.
        has_several_ids = len({id_of(variant) for variant in variants}) > 1 and not exact_candidates
        paths = {variant for variant in variants if variant != id_of(variant) and id_of(variant) == id_of(name)}
        if len(best_candidates) == 1 and not has_several_ids and len(paths) <= 1:
            resolved[name] = best_candidates[0]
        else:
            ambiguous.append(f"{name!r} (like {first_few(candidates)})")
    if ambiguous:
        note(
            f"{place}: these ids are left as written, because it is not clear which id is meant: "
            f"{first_few(ambiguous)}."
        )
    return resolved


def as_known_ids(names: Iterable[str], known: Collection[str]) -> list[str]:
    """Convert each name to an id, and spell it as it is in `known` if `respellings` finds a correction.

    No warning is logged, because any warnings about spelling were shown when the tables were read.
    """
    ids = [id_of(name) for name in names]
    with capture_notes():
        corrections = respellings(set(ids), known, "")
    return [corrections.get(name, name) for name in ids]


def unify_ids(first: pd.DataFrame, second: pd.DataFrame, column: str) -> None:
    """Rewrite the ids in `column` of both tables in place, so that the tables use the same id for the same file."""
    first_names, second_names = (frame[column].cat.categories.tolist() for frame in (first, second))
    second_to_first = respellings(second_names, first_names, f"{second.attrs['name']}, {column}")
    if not second_to_first:
        return
    preferred = {first_id: _preferred_spelling(second_id, first_id) for second_id, first_id in second_to_first.items()}
    _respell(first, column, preferred, set(second_names))
    second_to_preferred = {second_id: preferred[first_id] for second_id, first_id in second_to_first.items()}
    _respell(second, column, preferred | second_to_preferred, set(first_names))


def _preferred_spelling(name: str, known_id: str) -> str:
    """Choose the spelling that both tables will use, where `name` and `known_id` are spellings of the same id.

    The chosen spelling has no folder or extension, and keeps any leading zeros. However, if `name` is a garbled form of
    `known_id` because of a wrong code page, return `known_id` unchanged.
    """
    numbers = [_WHOLE_NUMBER.fullmatch(id_of(spelling)) for spelling in (name, known_id)]
    if numbers[0] and numbers[1]:
        return max(numbers[0][1], numbers[1][1], key=len)
    key = _spelling_key(name)
    if key != _spelling_key(known_id) and key not in map(_spelling_key, in_other_code_pages(known_id)):
        return known_id
    return id_of(name)


def _respell(frame: pd.DataFrame, column: str, spelling: dict[str, str], other_table_ids: set[str]) -> None:
    """Replace the ids in one table's `column` with their values in the mapping `spelling`, and log a warning."""
    names: list[str] = frame[column].cat.categories.tolist()
    changed = {name: spelling[name] for name in names if spelling.get(name, name) != name}
    if not changed:
        return
    # An id that appears only in this table has no entry in `spelling`, but was presumably written in the same style as
    # the ids that do. Such an id therefore gets the same kind of correction. For example, if `7` becomes `007`, then
    # `8` becomes `008`. If `music/a.mp3` becomes `a`, then `music/b.mp3` becomes `b`.
    has_paths = any(id_of(name) != name for name in changed)
    padded_widths = {len(new) for old, new in changed.items() if new.isdigit() and id_of(old) != new}
    taken = {*names, *other_table_ids, *changed.values()}
    for name in names:
        if name not in spelling and name not in other_table_ids:
            new = id_of(name) if has_paths else name
            if len(padded_widths) == 1 and (number := _WHOLE_NUMBER.fullmatch(new)):
                new = number[1].zfill(min(padded_widths))
            if new and new not in taken:
                changed[name] = new
                taken.add(new)
    old, new = next(iter(changed.items()))
    note(
        f"{frame.attrs['name']}: {plural(len(changed), column)} respelt to match the other table, "
        f"such as {old!r} to {new!r}."
    )
    frame[column] = categorical(frame[column].cat.codes.to_numpy(), [changed.get(name, name) for name in names])
