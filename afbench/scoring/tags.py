"""The tags that say how an annotated chunk was distorted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afbench.scoring.intervals import Ints
from afbench.tables.writer import format_number

_SIZES = ("exact", "small", "medium", "large")
_Facet = tuple[Ints, list[tuple[str, ...]]]  # a code for each annotation, and the tags of each code


def _if_set(tag: str) -> Callable[[object], str]:
    return lambda value: tag if value else ""


# The tag that a column's value gives. A blank number gives none.
_BY_COLUMN: dict[str, Callable[..., str]] = {
    "echo_delay": _if_set("echo"),
    "high_pass": _if_set("high-pass"),
    "low_pass": _if_set("low-pass"),
    "noise_snr": lambda snr: f"noise:{format_number(snr)}dB",
    "merge_prev": lambda join: f"merge_prev:{join or 'begin'}",
    "merge_next": lambda join: f"merge_next:{join or 'end'}",
    "eq_hertz": _if_set("equalizer"),
    "speech_snr": lambda snr: f"speech:{format_number(snr)}dB",
    "codec": lambda codec: codec and f"codec:{codec}",
    "codec_kbps": lambda kbps: f"codec:{format_number(kbps)}kbps",
    "ladspa": lambda plugin: plugin and f"ladspa:{plugin}",
    "sweep": lambda point: point and f"sweep:{point}",
    **{column: _if_set(column) for column in ("reverb", "resampled", "room", "compression", "clipping", "dropouts")},
}


@dataclass(frozen=True)
class Tags:
    """Annotation `i` has the tags `sets[codes[i]]`, in sorted order."""

    codes: Ints
    sets: list[tuple[str, ...]]

    @property
    def names(self) -> list[str]:
        return sorted({tag for tags in self.sets for tag in tags})

    def membership(self) -> np.ndarray:
        """1 where the tag (row) is in the set (column)."""
        row = {name: at for at, name in enumerate(self.names)}
        matrix = np.zeros((len(row), len(self.sets)))
        for column, tags in enumerate(self.sets):
            matrix[[row[tag] for tag in tags], column] = 1
        return matrix


def tags_of(annotations: pd.DataFrame) -> Tags:
    own = (_named(annotations[column], tag) for column, tag in _BY_COLUMN.items() if column in annotations)
    facets = [_speed(annotations), _noise(annotations), *own]
    codes = np.zeros(len(annotations), dtype=np.int64)
    for facet, choices in facets:
        codes = pd.factorize(codes * len(choices) + facet)[0]
    examples = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    columns = [[choices[code] for code in facet[examples].tolist()] for facet, choices in facets]
    return Tags(codes, [tuple(sorted(set(sum(parts, ())))) for parts in zip(*columns, strict=True)])


def _speed(annotations: pd.DataFrame) -> _Facet:
    tempo = np.rint(annotations["tempo"].to_numpy())
    cents = np.abs(np.rint(annotations["pitch"].fillna(0).to_numpy()))
    by_tempo = (tempo != 100).astype(int) + ((tempo < 93) | (tempo > 107)) + ((tempo < 79) | (tempo > 126))
    by_pitch = (cents > 0).astype(int) + (cents > 125) + (cents > 408)

    def name(tempo: str, pitch: str) -> tuple[str, ...]:
        if tempo == pitch == "exact":
            return "pitch:exact", "speed:exact", "tempo:exact"
        return (f"pitch:{pitch}" if tempo == "exact" else f"tempo:{tempo}" if pitch == "exact" else f"speed:{tempo}",)

    return by_tempo * len(_SIZES) + by_pitch, [name(tempo, pitch) for tempo in _SIZES for pitch in _SIZES]


def _named(values: pd.Series, name: Callable[..., str]) -> _Facet:
    codes, distinct = pd.factorize(values)
    return codes + 1, [(), *((tag,) if (tag := name(value)) else () for value in distinct)]


def _noise(annotations: pd.DataFrame) -> _Facet:
    codes, choices = _named(annotations["noise_color"], lambda color: f"noise:{color or 'none'}")
    return np.where(annotations["noise_type"] == "sample", len(choices), codes), [*choices, ("noise:sample",)]
