"""Tags, such as `tempo:small` or `noise:white`, that describe how each annotated chunk of a query was distorted.

Results are broken down by tag, to show which distortions a matcher can handle.

A tag is derived only from columns that the table of annotations has. For example, `noise:none` means that the cell in
the `noise_color` column is blank, so a table without that column does not get the tag. Users can add their own tags in
a `tags` column.
"""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from afbench.scoring.ranges import Ints
from afbench.tables.columns import TAGS, Column
from afbench.tables.tag_column import split_tags

_SIZES = ("exact", "small", "medium", "large")
# A facet describes one aspect of distortion, such as noise. It is a tuple `(codes, tags_by_code)`, in which annotation
# `i` has the tags `tags_by_code[codes[i]]`.
_Facet = tuple[Ints, list[tuple[str, ...]]]


@dataclass(frozen=True)
class Tags:
    """The tags of every annotation.

    `sets` lists the combinations of tags that occur, each as a sorted tuple. Annotation `i` has `sets[codes[i]]`.
    """

    codes: Ints
    sets: list[tuple[str, ...]]

    @cached_property
    def names(self) -> list[str]:
        """Return every tag that occurs, in sorted order."""
        return sorted({tag for tags in self.sets for tag in tags})

    @cached_property
    def membership(self) -> np.ndarray:
        """Return a matrix with a row per tag and a column per set of tags, which is 1 where the set has the tag."""
        row_of_tag = {name: index for index, name in enumerate(self.names)}
        matrix = np.zeros((len(row_of_tag), len(self.sets)))
        for column, tags in enumerate(self.sets):
            matrix[[row_of_tag[tag] for tag in tags], column] = 1
        return matrix

    def with_one_more(self, codes: Ints, tags: list[str]) -> "Tags":
        """Return a copy in which each annotation `i` also has the tag `tags[codes[i]]`."""
        distinct, new_codes = np.unique(self.codes * len(tags) + codes, return_inverse=True)
        pairs = (divmod(code, len(tags)) for code in distinct.tolist())
        return Tags(new_codes, [tuple(sorted((*self.sets[old], tags[new]))) for old, new in pairs])

    def sum_by_tag(self, values: np.ndarray) -> np.ndarray:
        """Sum `values`, which has one item per annotation, over the annotations with each tag."""
        return self.membership @ np.bincount(self.codes, values, len(self.sets))

    def sum_by_group_and_tag(self, values: np.ndarray, group: Ints, groups: int) -> np.ndarray:
        """Sum `values`, which has one item per annotation, into a table with a row per group and a column per tag.

        Annotation `i` belongs to the group `group[i]`, and `groups` is the number of groups.
        """
        from scipy import sparse

        by_set = sparse.csr_array((values.astype(float), (group, self.codes)), shape=(groups, len(self.sets)))
        return by_set @ self.membership.T


def length_tags(tags: Iterable[str]) -> list[str]:
    """Return the tags that describe a chunk's length, such as `length:5s`, from shortest to longest."""
    lengths = (tag for tag in tags if tag.startswith("length:"))
    return sorted(lengths, key=lambda tag: float(re.split(r"[-+s]", tag.removeprefix("length:"))[0]))


def tags_of(annotations: pd.DataFrame, columns: Iterable[Column], known: Collection[str]) -> Tags:
    """Derive the tags of every annotation from its distortion columns, and add those in its `tags` column.

    Most tags come from a single column, whose `Column.tag` function turns a value into a tag. The tags for tempo, pitch
    and noise are special cases, because each depends on two columns.

    `known` names the columns whose cells are evidence. The other columns of `annotations` were filled in with defaults,
    and give no tags.
    """
    column_facets = (
        _one_tag_for_each_cell(annotations[column.name], column.tag)
        for column in columns
        if column.tag and column.name in annotations and column.name in known
    )
    facets = [_tempo_and_pitch_tags(annotations, known), _noise_tags(annotations, known), *column_facets]
    if TAGS in annotations:
        facets.append(_user_tags(annotations[TAGS]))
    # Number the distinct combinations of facets, and then read each combination's tags from one example annotation.
    codes = np.zeros(len(annotations), dtype=np.int64)
    for facet_codes, tags_by_code in facets:
        codes = pd.factorize(codes * len(tags_by_code) + facet_codes)[0]
    examples = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    by_facet = [[tags_by_code[code] for code in facet_codes[examples].tolist()] for facet_codes, tags_by_code in facets]
    return Tags(codes, [tuple(sorted(set(sum(parts, ())))) for parts in zip(*by_facet, strict=True)])


def _user_tags(cells: pd.Series) -> _Facet:
    """Tag each annotation with the tags in its cell of the `tags` column.

    The results use the label `TOTAL` for the overall row, and labels such as `length:5s` for the breakdown by length. A
    user's tag that could be mistaken for one of those gets the prefix `tag:`.
    """

    def label(tag: str) -> str:
        return f"tag:{tag}" if tag == "TOTAL" or tag.startswith("length:") else tag

    codes, distinct = pd.factorize(cells)
    return codes, [tuple(map(label, split_tags(cell))) for cell in distinct]


def _tempo_and_pitch_tags(annotations: pd.DataFrame, known: Collection[str]) -> _Facet:
    """Tag each annotation with the size of its tempo change and pitch shift: exact (none), small, medium or large.

    If both tempo and pitch are changed, the annotation gets only a `speed` tag, such as `speed:small`. The size in that
    tag is the size of the tempo change. The `exact` tags say that neither is changed, so they need both columns.
    """
    tempo = np.rint(annotations["tempo"].to_numpy())
    cents = np.abs(np.rint(annotations["pitch"].fillna(0).to_numpy()))
    by_tempo = (tempo != 100).astype(int) + ((tempo < 93) | (tempo > 107)) + ((tempo < 79) | (tempo > 126))
    by_pitch = (cents > 0).astype(int) + (cents > 125) + (cents > 408)

    def name(tempo: str, pitch: str) -> tuple[str, ...]:
        if tempo == pitch == "exact":
            return ("pitch:exact", "speed:exact", "tempo:exact") if "tempo" in known and "pitch" in known else ()
        if tempo == "exact":
            return (f"pitch:{pitch}",)
        if pitch == "exact":
            return (f"tempo:{tempo}",)
        return (f"speed:{tempo}",)

    return by_tempo * len(_SIZES) + by_pitch, [name(tempo, pitch) for tempo in _SIZES for pitch in _SIZES]


def _one_tag_for_each_cell(values: pd.Series, name: Callable[..., str]) -> _Facet:
    """Tag each annotation with `name(value)`. A missing value or an empty name gives no tag."""
    codes, distinct = pd.factorize(values)
    tags = [name(value) for value in distinct]
    # Missing values have the code -1, which becomes 0 here.
    return codes + 1, [(), *((tag,) if tag else () for tag in tags)]


def _noise_tags(annotations: pd.DataFrame, known: Collection[str]) -> _Facet:
    """Tag each annotation with the colour of its noise, or with `noise:sample` if the noise is a recording."""
    no_noise = "noise:none" if "noise_color" in known else ""
    codes, choices = _one_tag_for_each_cell(
        annotations["noise_color"], lambda color: f"noise:{color}" if color else no_noise
    )
    return np.where(annotations["noise_type"] == "sample", len(choices), codes), [*choices, ("noise:sample",)]
