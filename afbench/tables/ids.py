"""Ids that two tables spell differently: as paths, with extensions, without their zeros, or in another code page."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

import pandas as pd

from afbench.common.errors import first_few, note, plural
from afbench.common.names import id_of
from afbench.tables.table import categorical
from afbench.tables.text import in_other_code_pages

_WHOLE_NUMBER = re.compile(r"([0-9]+)(?:\.0+)?")


def _lookalike_key(name: str) -> str:
    """The same for ids that a person would take for one."""
    return (
        name.lower()
        if name.isalnum() and name.isascii()
        else re.sub(r"\W", "", unicodedata.normalize("NFKC", name)).casefold()
    )


def _spelling_key(name: str) -> str:
    if name.isalnum() and name.isascii():
        return name.lstrip("0") or "0" if name.isdigit() else name
    name = id_of(name)
    return number[1].lstrip("0") or "0" if (number := _WHOLE_NUMBER.fullmatch(name)) else name


def _by_key(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[_spelling_key(name)].append(name)
    return groups


def respellings(names: Collection[str], known: Collection[str], place: str) -> dict[str, str]:
    """For each of `names` that is not `known`, the one known id that it can only be."""
    strangers = sorted(set(names).difference(known))
    if not strangers:
        return {}
    found: dict[str, str] = {}
    doubtful: list[str] = []
    known_by_key, names_by_key = _by_key(known), _by_key(names)
    lookalikes = {_lookalike_key(name): name for name in known}
    for name in strangers:
        keys = {_spelling_key(name)} & known_by_key.keys() or set(map(_spelling_key, in_other_code_pages(name)))
        candidates = [other for key in sorted(keys) for other in known_by_key.get(key, ())]
        if not candidates:
            doubtful += (
                [f"{name!r} (like {lookalikes[_lookalike_key(name)]})"] if _lookalike_key(name) in lookalikes else []
            )
            continue
        same = [other for other in candidates if id_of(other) == id_of(name)]
        siblings = set(names_by_key[_spelling_key(name)])
        # 7 beside 007, or a/x.mp3 beside b/x.mp3, may be two things.
        distinct = len({id_of(other) for other in siblings}) > 1 and not same
        twins = len({other for other in siblings if other != id_of(other) and id_of(other) == id_of(name)}) > 1
        if len(same or candidates) == 1 and not distinct and not twins:
            found[name] = (same or candidates)[0]
        else:
            doubtful.append(f"{name!r} (like {first_few(candidates)})")
    if doubtful:
        note(f"{place}: left as written, because it is not clear which id is meant: {first_few(doubtful)}.")
    return found


def unify_ids(first: pd.DataFrame, second: pd.DataFrame, column: str) -> None:
    """Respell `column` in both tables, so that one thing has one id, the plainest, in both."""
    first_names, second_names = (frame[column].cat.categories.tolist() for frame in (first, second))
    found = respellings(second_names, first_names, f"{second.attrs['name']}, {column}")
    if not found:
        return
    agreed = {theirs: _plainest(ours, theirs) for ours, theirs in found.items()}
    _respell(first, column, agreed, set(second_names))
    _respell(second, column, agreed | {ours: agreed[theirs] for ours, theirs in found.items()}, set(first_names))


def _plainest(one: str, other: str) -> str:
    numbers = [_WHOLE_NUMBER.fullmatch(id_of(name)) for name in (one, other)]
    if numbers[0] and numbers[1]:
        return max(numbers[0][1], numbers[1][1], key=len)
    return (
        other
        if _spelling_key(one) != _spelling_key(other)
        and _spelling_key(one) not in map(_spelling_key, in_other_code_pages(other))
        else id_of(one)
    )


def _respell(frame: pd.DataFrame, column: str, spelling: dict[str, str], shared: set[str]) -> None:
    names: list[str] = frame[column].cat.categories.tolist()
    changed = {name: spelling[name] for name in names if spelling.get(name, name) != name}
    if not changed:
        return
    # Ids that the other table lacks were written the same way, so they are tidied the same way.
    as_paths = any(id_of(name) != name for name in changed)
    widths = {len(new) for old, new in changed.items() if new.isdigit() and id_of(old) != new}
    taken = {*names, *shared, *changed.values()}
    for name in names:
        if name not in spelling and name not in shared:
            new = id_of(name) if as_paths else name
            if len(widths) == 1 and (number := _WHOLE_NUMBER.fullmatch(new)):
                new = number[1].zfill(min(widths))
            if new and new not in taken:
                changed[name] = new
                taken.add(new)
    old, new = next(iter(changed.items()))
    note(
        f"{frame.attrs['name']}: {plural(len(changed), column)} respelt to fit the other table, as {old!r} to {new!r}."
    )
    frame[column] = categorical(frame[column].cat.codes.to_numpy(), [changed.get(name, name) for name in names])
