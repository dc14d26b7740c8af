"""Define recipes, and read them from a dataset's `recipe.jsonl`.

A recipe records every random choice for one query, so rendering the query needs only its recipe and the source audio.
All positions and lengths are whole numbers of samples at the query's sample rate.
"""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, ValidationError, model_validator

from afbench.audio.encode import check_format
from afbench.common.choices import Codec
from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_RECIPE_LINE, too_large
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.dataset.layout import REFERENCES
from afbench.distortions import EFFECTS, AnyEffect
from afbench.distortions.effect import DatasetFile, Effect, MappedEffect, Piece
from afbench.generation.profiles.profile import JoinType
from afbench.tables.columns import TEMPO_RANGE

_Samples = Annotated[int, Field(ge=0, le=2**42)]
_LONGEST_QUERY = 2**28  # This limit is in samples, and equals about 100 minutes at 44.1 kHz.

_LONGEST_PROGRAMME = 3600  # This limit is in seconds. A programme is rendered in blocks, so it may have more samples.
_Effects = Annotated[list[Annotated[AnyEffect, Field(discriminator="effect")]], Field(max_length=20)]
_Decibels = Annotated[float, Field(ge=-100, le=100)]
PlayKind = Literal["foreground", "bed", "jingle"]


class Join(StrictModel, frozen=True):
    """The transition from the previous chunk to this one.

    `length` is the number of samples during which both chunks play or, for a gap, the number of silent samples. In a
    mash-up, `level_db` is the level of this chunk relative to the first.
    """

    type: JoinType
    length: _Samples = 0
    level_db: _Decibels | None = None

    @property
    def overlap(self) -> int:
        """Return the number of samples by which the two chunks overlap, which is negative for a gap."""
        return -self.length if self.type == "gap" else self.length


class Placement(StrictModel, frozen=True):
    """The position and the level of a chunk in a programme.

    Attributes:
        kind: The role of the music in the programme.
        at: The position in the programme at which the chunk begins.
        fade_in: The length of the fade at the start of the chunk.
        fade_out: The length of the fade at the end of the chunk.
        gain_db: The chunk's loudness while nobody speaks, relative to the loudness of the speech.
        duck_db: The amount by which the chunk is turned down while someone speaks.
    """

    kind: PlayKind
    at: _Samples
    fade_in: _Samples = 0
    fade_out: _Samples = 0
    gain_db: _Decibels = 0
    duck_db: _Decibels = 0

    @property
    def level_db(self) -> float:
        """Return the level that is annotated. For a bed, that is its level under the speech."""
        return self.gain_db - self.duck_db if self.kind == "bed" else self.gain_db


class Turn(StrictModel, frozen=True):
    """One speaker's turn in a programme.

    The speech comes from `file`, starting at `begin`. If `file` is None, it is synthesised from `seed`. It is cut into
    `phrases`, each of which is a position in the programme and a length.
    """

    file: DatasetFile | None = None
    begin: _Samples = 0
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    phrases: Annotated[list[tuple[_Samples, Annotated[int, Field(ge=1)]]], Field(min_length=1)]

    @property
    def span(self) -> tuple[int, int]:
        """Return the positions in the programme at which the turn begins and ends."""
        return self.phrases[0][0], sum(self.phrases[-1])


class Programme(StrictModel, frozen=True):
    """What a programme's recipe holds besides its music: its length, its talk and its broadcast chain."""

    length: Annotated[int, Field(ge=1)]
    talk: list[Turn]
    chain: _Effects


class Part(NamedTuple):
    """A part of a chunk that becomes one annotation.

    The excerpt from `source_begin` to `source_end` is heard from `begin` to `end` of the chunk. `speed` and `cents` are
    the changes that come from time maps. They exclude the effects that state their own constant tempo or pitch.
    """

    source_begin: int
    source_end: int
    begin: int
    end: int
    speed: float = 1
    cents: float = 0

    def through(self, piece: Piece, *, is_mapped: bool) -> "Part | None":
        """Return what is heard of this part in one `piece` of the next effect's output, or None if nothing is."""
        heard = max(self.begin, piece.source_begin), min(self.end, piece.source_end)
        scale = (self.source_end - self.source_begin) / (self.end - self.begin)
        source_begin, source_end = (self.source_begin + round((time - self.begin) * scale) for time in heard)
        begin, end = (piece.begin + round((time - piece.source_begin) / piece.speed) for time in heard)
        if source_end <= source_begin or end <= begin:
            return None
        speed = self.speed * piece.speed if is_mapped else self.speed
        return Part(source_begin, source_end, begin, end, speed, self.cents + piece.cents)


class Chunk(StrictModel, frozen=True):
    """An excerpt of a track, with the distortions to apply to it.

    `begin` and `length` locate the excerpt in `file`. The `effects` are applied in order. `join` is the transition from
    the previous chunk, and is None for the first chunk of a query. In a programme, a chunk has a `placement` instead.
    """

    reference_id: str
    file: DatasetFile
    begin: _Samples
    length: Annotated[int, Field(ge=1, le=_LONGEST_QUERY)]
    effects: _Effects
    join: Join | None = None
    placement: Placement | None = None

    @property
    def is_reference(self) -> bool:
        """Return whether the chunk is cut from a track in the catalogue."""
        return self.file.startswith(REFERENCES)

    @property
    def query_length(self) -> int:
        """Return the number of samples that the chunk occupies in the query, after any changes of speed."""
        length = self.length
        for effect in self.effects:
            length = max(piece.end for piece in effect.time_map(length))
            if not 0 < length <= _LONGEST_QUERY:
                raise ValueError(f"a chunk would last {length:,} samples")
        return length

    @property
    def parts(self) -> list["Part"]:
        """Return the parts of the chunk that each play the excerpt at a constant speed. Most chunks have one part."""
        parts = [Part(0, self.length, 0, self.length)]
        length = self.length
        for effect in self.effects:
            pieces = effect.time_map(length)
            is_mapped = isinstance(effect, MappedEffect)
            parts = [new for piece in pieces for part in parts if (new := part.through(piece, is_mapped=is_mapped))]
            length = max(piece.end for piece in pieces)
        return parts

    def pieces_in_seconds(self, start: int, rate: int) -> list[tuple[float, float, float, float]]:
        """Return the begin and end of each part in the query and in the track, for a chunk that begins at `start`.

        The list is empty if no effect has a time map, because the chunk then plays its whole excerpt at one speed.
        """
        if not any(isinstance(effect, MappedEffect) for effect in self.effects):
            return []
        return [
            (
                (start + part.begin) / rate,
                (start + part.end) / rate,
                (self.begin + part.source_begin) / rate,
                (self.begin + part.source_end) / rate,
            )
            for part in self.parts
        ]

    @property
    def files(self) -> list[str]:
        """Return the paths, within the dataset, of the chunk's track and of any recordings that its effects use."""
        return [self.file, *(file for effect in self.effects for file in effect.files)]


class Recipe(StrictModel, frozen=True):
    """All the random choices for one query: its audio format and its sequence of chunks.

    A *programme* is a long query that imitates a broadcast. Its chunks are its pieces of music, in the order in which
    they begin. A chunk that comes from the catalogue is called a *play*.
    """

    query_id: Annotated[str, Field(pattern=r"^query[0-9]{4,12}$")]
    codec: Codec
    sample_rate: int
    mono: bool | None = None  # None means stereo.
    sweep: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}=-?[0-9.]{1,20}$")] | None = None
    chunks: list[Chunk]
    programme: Programme | None = None

    @property
    def file_name(self) -> str:
        return f"{self.query_id}.{self.codec}"

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Return the start and end of each chunk in the query, in samples."""
        spans = []
        end = 0
        for chunk in self.chunks:
            begin = chunk.placement.at if chunk.placement else end - (chunk.join.overlap if chunk.join else 0)
            end = begin + chunk.query_length
            spans.append((begin, end))
        return spans

    @property
    def length(self) -> int:
        """Return the length of the query in samples."""
        return self.programme.length if self.programme else self.spans[-1][1]

    @property
    def effects(self) -> list[Effect]:
        """Return all the effects that are applied to the query or to its chunks."""
        chain = self.programme.chain if self.programme else []
        return [*(effect for chunk in self.chunks for effect in chunk.effects), *chain]

    @property
    def files(self) -> list[str]:
        """Return the paths, within the dataset, of all the audio files that are needed to render the query."""
        speech = [turn.file for turn in self.programme.talk if turn.file] if self.programme else []
        return [*(file for chunk in self.chunks for file in chunk.files), *speech]

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    @property
    def is_negative(self) -> bool:
        """Return whether none of the query's audio is in the catalogue."""
        return not any(chunk.is_reference for chunk in self.chunks)

    def line(self) -> str:
        """Serialise the recipe as one line of `recipe.jsonl`."""
        return json.dumps(self.model_dump(exclude_none=True), ensure_ascii=False, separators=(",", ":")) + "\n"

    @model_validator(mode="after")
    def _check_renderable(self) -> "Recipe":
        """Check that the audio format, the effects, the joins and the total length are all valid."""
        check_format(self.codec, self.sample_rate)
        if not all(effect.fits(self.sample_rate) for effect in self.effects):
            raise ValueError("a filter's frequency is above half the sample rate")
        if self.mono and any(effect.needs_stereo for effect in self.effects):
            raise ValueError("the effect stereo needs two channels, but the query is mono")
        if self.programme:
            self._check_programme(self.programme)
            return self
        if not self.chunks or any(chunk.placement for chunk in self.chunks):
            raise ValueError("a query that is not a programme needs at least one chunk, and no placements")
        for chunk in (chunk for chunk in self.chunks if len(chunk.effects) > 1):
            tempo = 100 * math.prod(effect.speed for effect in chunk.effects)
            for part in chunk.parts:
                if not TEMPO_RANGE[0] <= tempo * part.speed <= TEMPO_RANGE[1]:
                    raise ValueError(
                        f"the effects of a chunk combine to a tempo of {tempo * part.speed:g}%, but an annotation "
                        f"must have {TEMPO_RANGE[0]} to {TEMPO_RANGE[1]}%"
                    )
        begins, ends = zip(*self.spans, strict=True)
        if begins[0] < 0 or list(begins) != sorted(begins) or list(ends) != sorted(ends):
            raise ValueError("a join is longer than one of the two chunks that it joins")
        if ends[-1] > _LONGEST_QUERY:
            raise ValueError(f"the query is longer than the limit of {_LONGEST_QUERY:,} samples")
        return self

    def _check_programme(self, programme: Programme) -> None:
        """Check that all the music and talk lie within the programme, and that its effects can be applied in blocks."""
        if programme.length > _LONGEST_PROGRAMME * self.sample_rate:
            raise ValueError(f"the programme is longer than the limit of {_LONGEST_PROGRAMME:,} s")
        if any(chunk.join or not chunk.placement for chunk in self.chunks):
            raise ValueError("each chunk of a programme needs a placement, and no join")
        if any(effect.effect != "speed" for chunk in self.chunks for effect in chunk.effects):
            raise ValueError("the only effect that a chunk of a programme can have is speed")
        if not all(effect.fits_broadcast_chain for effect in programme.chain):
            raise ValueError("the chain has an effect that cannot be applied to a whole programme")
        phrases = [(at, at + length) for turn in programme.talk for at, length in turn.phrases]
        if any(end > next_begin for (_, end), (next_begin, _) in itertools.pairwise(phrases)):
            raise ValueError("the phrases of the talk overlap or are out of order")
        if any(end > programme.length for _, end in (*self.spans, *phrases)):
            raise ValueError("a chunk or a phrase ends after the end of the programme")


_MODELS: list[type[StrictModel]] = [Recipe, Chunk, Join, Placement, Turn, Programme, *EFFECTS.values()]
_KEYS = [key for model in _MODELS for key in model.model_fields]  # Error messages suggest these for a misspelt key.


def read_recipes(path: Path) -> Iterator[Recipe]:
    """Yield the recipes in a JSON Lines file, raising an error that names the line if one is invalid."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(LARGEST_RECIPE_LINE + 1), b""), 1):
            if len(line) > LARGEST_RECIPE_LINE:
                raise too_large(f"{path}, line {number},", LARGEST_RECIPE_LINE, "restore the file")
            try:
                if line.strip():
                    yield Recipe.model_validate_json(line)
            except ValidationError as error:
                raise AfbenchError(
                    f"{path}, line {number}: {describe_validation_error(error, _KEYS)} Restore the file."
                ) from error
