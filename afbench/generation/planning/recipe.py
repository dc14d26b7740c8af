"""Define recipes, and read them from a dataset's `recipe.jsonl`.

A recipe records every random choice for one query, so rendering the query needs only its recipe and the source audio.
All positions and lengths are whole numbers of samples at the query's sample rate.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationError, model_validator

from afbench.audio.encode import check_format
from afbench.common.choices import Codec
from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_RECIPE_LINE, too_large
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.dataset.layout import HELD_OUT
from afbench.distortions import EFFECTS, AnyEffect
from afbench.distortions.effect import DatasetFile
from afbench.generation.profiles.profile import JoinType

_Samples = Annotated[int, Field(ge=0, le=2**42)]
_LONGEST_QUERY = 2**28  # This limit is in samples, and equals about 100 minutes at 44.1 kHz.


class Join(StrictModel, frozen=True):
    """The transition from the previous chunk to this one.

    `length` is the number of samples during which both chunks play or, for a gap, the number of silent samples.
    """

    type: JoinType
    length: _Samples = 0

    @property
    def overlap(self) -> int:
        """Return the number of samples by which the two chunks overlap, which is negative for a gap."""
        return -self.length if self.type == "gap" else self.length


class Chunk(StrictModel, frozen=True):
    """An excerpt of a track, with the distortions to apply to it.

    `begin` and `length` locate the excerpt in `file`. The `effects` are applied in order. `join` is the transition from
    the previous chunk, and is None for the first chunk of a query.
    """

    reference_id: str
    file: DatasetFile
    begin: _Samples
    length: Annotated[int, Field(ge=1, le=_LONGEST_QUERY)]
    effects: Annotated[list[Annotated[AnyEffect, Field(discriminator="effect")]], Field(max_length=20)]
    join: Join | None = None

    @property
    def query_length(self) -> int:
        """Return the number of samples that the chunk occupies in the query, after any changes of speed."""
        length = self.length
        for effect in self.effects:
            length = round(length / effect.speed)
            if not 0 < length <= _LONGEST_QUERY:
                raise ValueError(f"a chunk would last {length:,} samples")
        return length

    @property
    def files(self) -> list[str]:
        """Return the paths, within the dataset, of the chunk's track and of any recordings that its effects use."""
        return [self.file, *(file for effect in self.effects for file in effect.files)]


class Recipe(StrictModel, frozen=True):
    """All the random choices for one query: its audio format and its sequence of chunks."""

    query_id: Annotated[str, Field(pattern=r"^query[0-9]{4,12}$")]
    codec: Codec
    sample_rate: int
    mono: bool | None = None  # None means stereo.
    sweep: Annotated[str, Field(pattern=r"^[a-z_]{1,20}=-?[0-9.]{1,20}$")] | None = None
    chunks: Annotated[list[Chunk], Field(min_length=1)]

    @property
    def file_name(self) -> str:
        return f"{self.query_id}.{self.codec}"

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Return the start and end of each chunk in the query, in samples."""
        spans = []
        end = 0
        for chunk in self.chunks:
            begin = end - (chunk.join.overlap if chunk.join else 0)
            end = begin + chunk.query_length
            spans.append((begin, end))
        return spans

    @property
    def length(self) -> int:
        """Return the length of the query in samples."""
        return self.spans[-1][1]

    @property
    def files(self) -> list[str]:
        """Return the paths, within the dataset, of all the audio files that are needed to render the query."""
        return [file for chunk in self.chunks for file in chunk.files]

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    @property
    def is_negative(self) -> bool:
        """Return whether the query is cut from held-out tracks, so that its audio is not in the catalogue."""
        return self.chunks[0].file.startswith(HELD_OUT)

    def line(self) -> str:
        """Serialise the recipe as one line of `recipe.jsonl`."""
        return json.dumps(self.model_dump(exclude_none=True), ensure_ascii=False, separators=(",", ":")) + "\n"

    @model_validator(mode="after")
    def _check_renderable(self) -> "Recipe":
        """Check that the audio format, the effects, the joins and the total length are all valid."""
        check_format(self.codec, self.sample_rate)
        if not all(effect.fits(self.sample_rate) for chunk in self.chunks for effect in chunk.effects):
            raise ValueError("a filter's frequency is above half the sample rate")
        begins, ends = zip(*self.spans, strict=True)
        if begins[0] < 0 or list(begins) != sorted(begins) or list(ends) != sorted(ends):
            raise ValueError("a join is longer than one of the two chunks that it joins")
        if ends[-1] > _LONGEST_QUERY:
            raise ValueError(f"the query is longer than the limit of {_LONGEST_QUERY:,} samples")
        return self


_MODELS: list[type[StrictModel]] = [Recipe, Chunk, Join, *EFFECTS.values()]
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
