"""The tags that say how an annotated chunk was distorted."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from afbench.scoring.ranges import Ints
from afbench.tables.columns import Column

_SIZES = ("exact", "small", "medium", "large")
_Facet = tuple[Ints, list[tuple[str, ...]]]  # a code for each annotation, and the tags of each code


@dataclass(frozen=True)
class Tags:
    """Annotation `i` has the tags `sets[codes[i]]`, in sorted order."""

    codes: Ints
    sets: list[tuple[str, ...]]

    @cached_property
    def names(self) -> list[str]:
        return sorted({tag for tags in self.sets for tag in tags})

    @cached_property
    def membership(self) -> np.ndarray:
        """1 where the tag (row) is in the set (column)."""
        row = {name: at for at, name in enumerate(self.names)}
        matrix = np.zeros((len(row), len(self.sets)))
        for column, tags in enumerate(self.sets):
            matrix[[row[tag] for tag in tags], column] = 1
        return matrix

    def with_one_more(self, codes: Ints, tags: list[str]) -> "Tags":
        """Annotation `i` also gets `tags[codes[i]]`."""
        distinct, new_codes = np.unique(self.codes * len(tags) + codes, return_inverse=True)
        pairs = (divmod(code, len(tags)) for code in distinct.tolist())
        return Tags(new_codes, [tuple(sorted((*self.sets[old], tags[new]))) for old, new in pairs])

    def sum_by_tag(self, values: np.ndarray) -> np.ndarray:
        """A value for each annotation, summed for each tag."""
        return self.membership @ np.bincount(self.codes, values, len(self.sets))

    def sum_by_group_and_tag(self, values: np.ndarray, group: Ints, groups: int) -> np.ndarray:
        """A value for each annotation, summed for each group (rows) and tag (columns)."""
        from scipy import sparse

        by_set = sparse.csr_array((values.astype(float), (group, self.codes)), shape=(groups, len(self.sets)))
        return by_set @ self.membership.T


def length_tags(tags: Iterable[str]) -> list[str]:
    """Those that name a length of chunk, the shortest first."""
    lengths = (tag for tag in tags if tag.startswith("length:"))
    return sorted(lengths, key=lambda tag: float(re.split(r"[-+s]", tag.removeprefix("length:"))[0]))


def tags_of(annotations: pd.DataFrame, columns: Iterable[Column]) -> Tags:
    """The tags that each of `columns` gives alone, and those of tempo, pitch and noise, which take two columns."""
    own = (
        _one_tag_for_each_cell(annotations[column.name], column.tag)
        for column in columns
        if column.tag and column.name in annotations
    )
    facets = [_tempo_and_pitch_tags(annotations), _noise_tags(annotations), *own]
    codes = np.zeros(len(annotations), dtype=np.int64)
    for facet, choices in facets:
        codes = pd.factorize(codes * len(choices) + facet)[0]
    examples = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    by_facet = [[choices[code] for code in facet[examples].tolist()] for facet, choices in facets]
    return Tags(codes, [tuple(sorted(set(sum(parts, ())))) for parts in zip(*by_facet, strict=True)])


def _tempo_and_pitch_tags(annotations: pd.DataFrame) -> _Facet:
    tempo = np.rint(annotations["tempo"].to_numpy())
    cents = np.abs(np.rint(annotations["pitch"].fillna(0).to_numpy()))
    by_tempo = (tempo != 100).astype(int) + ((tempo < 93) | (tempo > 107)) + ((tempo < 79) | (tempo > 126))
    by_pitch = (cents > 0).astype(int) + (cents > 125) + (cents > 408)

    def name(tempo: str, pitch: str) -> tuple[str, ...]:
        if tempo == pitch == "exact":
            return "pitch:exact", "speed:exact", "tempo:exact"
        return (f"pitch:{pitch}" if tempo == "exact" else f"tempo:{tempo}" if pitch == "exact" else f"speed:{tempo}",)

    return by_tempo * len(_SIZES) + by_pitch, [name(tempo, pitch) for tempo in _SIZES for pitch in _SIZES]


def _one_tag_for_each_cell(values: pd.Series, name: Callable[..., str]) -> _Facet:
    codes, distinct = pd.factorize(values)
    return codes + 1, [(), *((tag,) if (tag := name(value)) else () for value in distinct)]


def _noise_tags(annotations: pd.DataFrame) -> _Facet:
    codes, choices = _one_tag_for_each_cell(annotations["noise_color"], lambda color: f"noise:{color or 'none'}")
    return np.where(annotations["noise_type"] == "sample", len(choices), codes), [*choices, ("noise:sample",)]
