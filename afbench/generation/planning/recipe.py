"""A recipe: everything about one query, in whole samples at its sample rate."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationError, model_validator

from afbench.audio.encode import check_format
from afbench.common.choices import Codec
from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_RECIPE_LINE, too_large
from afbench.common.validation import StrictModel, describe_fault
from afbench.dataset.layout import HELD_OUT
from afbench.distortions import EFFECTS, AnyEffect
from afbench.distortions.effect import DatasetFile
from afbench.generation.profiles.profile import JoinType

_Samples = Annotated[int, Field(ge=0, le=2**42)]
_LONGEST_QUERY = 2**28  # samples: 100 minutes at 44.1 kHz


class Join(StrictModel, frozen=True):
    """How a chunk follows the one before: `length` samples of both at once, or of silence for a gap."""

    type: JoinType
    length: _Samples = 0

    @property
    def overlap(self) -> int:
        return -self.length if self.type == "gap" else self.length


class Chunk(StrictModel, frozen=True):
    reference_id: str
    file: DatasetFile
    begin: _Samples
    length: Annotated[int, Field(ge=1, le=_LONGEST_QUERY)]
    effects: Annotated[list[Annotated[AnyEffect, Field(discriminator="effect")]], Field(max_length=20)]
    join: Join | None = None

    @property
    def query_length(self) -> int:
        length = self.length
        for effect in self.effects:
            if not 0 < (length := round(length / effect.speed)) <= _LONGEST_QUERY:
                raise ValueError(f"a chunk would last {length:,} samples")
        return length

    @property
    def files(self) -> list[str]:
        return [self.file, *(file for effect in self.effects for file in effect.files)]


class Recipe(StrictModel, frozen=True):
    query_id: Annotated[str, Field(pattern=r"^query[0-9]{4,12}$")]
    codec: Codec
    sample_rate: int
    mono: bool | None = None  # stereo, unless given
    sweep: Annotated[str, Field(pattern=r"^[a-z_]{1,20}=-?[0-9.]{1,20}$")] | None = None
    chunks: Annotated[list[Chunk], Field(min_length=1)]

    @property
    def file_name(self) -> str:
        return f"{self.query_id}.{self.codec}"

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The samples at which each chunk begins and ends in the query."""
        spans, end = [], 0
        for chunk in self.chunks:
            begin = end - (chunk.join.overlap if chunk.join else 0)
            spans.append((begin, end := begin + chunk.query_length))
        return spans

    @property
    def length(self) -> int:
        return self.spans[-1][1]

    @property
    def files(self) -> list[str]:
        return [file for chunk in self.chunks for file in chunk.files]

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    @property
    def is_negative(self) -> bool:
        """Whether it comes from tracks that are not references, and so has no answer."""
        return self.chunks[0].file.startswith(HELD_OUT)

    def line(self) -> str:
        return json.dumps(self.model_dump(exclude_none=True), ensure_ascii=False, separators=(",", ":")) + "\n"

    @model_validator(mode="after")
    def _can_be_rendered(self) -> "Recipe":
        check_format(self.codec, self.sample_rate)
        if not all(effect.fits(self.sample_rate) for chunk in self.chunks for effect in chunk.effects):
            raise ValueError("a filter's frequency is above half the sample rate")
        begins, ends = zip(*self.spans, strict=True)
        if begins[0] < 0 or list(begins) != sorted(begins) or list(ends) != sorted(ends):
            raise ValueError("a join is longer than a chunk beside it")
        if ends[-1] > _LONGEST_QUERY:
            raise ValueError(f"the query is longer than the limit of {_LONGEST_QUERY:,} samples")
        return self


_PARTS: list[type[StrictModel]] = [Recipe, Chunk, Join, *EFFECTS.values()]
_KEYS = [key for part in _PARTS for key in part.model_fields]


def read_recipes(path: Path) -> Iterator[Recipe]:
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(LARGEST_RECIPE_LINE + 1), b""), 1):
            if len(line) > LARGEST_RECIPE_LINE:
                raise too_large(f"{path}, line {number},", LARGEST_RECIPE_LINE, "restore the file")
            try:
                if line.strip():
                    yield Recipe.model_validate_json(line)
            except ValidationError as error:
                raise AfbenchError(
                    f"{path}, line {number}: {describe_fault(error, _KEYS)} Restore the file."
                ) from error
