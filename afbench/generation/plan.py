"""Drawing recipes. Every choice has a random stream of its own, so no query depends on another."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from afbench.common.errors import AfbenchError
from afbench.generation.effects.base import Effect, Sounds
from afbench.generation.profile import Profile
from afbench.generation.recipe import Chunk, Join, Recipe


class Track(NamedTuple):
    id: str
    file: str  # its name in the dataset
    seconds: float

    @property
    def margin(self) -> int:
        """Seconds at each end that are never used."""
        return 6 if self.seconds >= 30 else 2


class Rejection(NamedTuple):
    """A chunk that could not be rendered, and the file to blame if the fault was not just silence."""

    slot: int
    reason: str
    file: str | None = None
    interrupted: bool = False


@dataclass(frozen=True)
class Plan:
    profile: Profile
    tracks: Sequence[Track]
    sounds: Sounds
    chunks: int
    seed: int
    codec: str
    rate: int

    def stream(self, *key: object) -> random.Random:
        return random.Random("/".join(map(str, (self.seed, *key))))

    @cached_property
    def sizes(self) -> list[int]:
        """The number of chunks in each query."""
        sizes: list[int] = []
        left, rule = self.chunks, self.profile.chunks
        while left:
            extra = -rule.extra_per_query * math.log(1 - self.stream(len(sizes), "size").random())
            sizes.append(min(rule.per_query + int(extra), left, len(self.tracks)))
            left -= sizes[-1]
        return sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def recipe(self, index: int, rejections: Sequence[Rejection] = ()) -> Recipe:
        """Query `index`. A rejected chunk keeps its distortions and gets other audio."""
        broken = {rejection.file for rejection in rejections if rejection.file}
        sounds = {kind: [s for s in found if s.file not in broken] or found for kind, found in self.sounds.items()}
        chunks: list[Chunk] = []
        for slot in range(self.sizes[index]):
            rng = self.stream(index, slot, sum(rejection.slot == slot for rejection in rejections))
            track = _pick(self.tracks, rng, broken, {chunk.file for chunk in chunks})
            begin, length = self._excerpt(track, rng)
            effects: Any = self._effects(self.stream(index, slot, "effects"), rng, sounds)
            chunks.append(Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=effects))
        joins = self._joins(self.stream(index, "joins"), [chunk.query_length for chunk in chunks])
        chunks[1:] = [chunk.model_copy(update={"join": join}) for chunk, join in zip(chunks[1:], joins, strict=True)]
        fields = {"query_id": query_id(index, len(self)), "codec": self.codec, "sample_rate": self.rate}
        return Recipe.model_validate({**fields, "chunks": chunks})

    def _excerpt(self, track: Track, rng: random.Random) -> tuple[int, int]:
        first, last = track.margin * self.rate, int((track.seconds - track.margin) * self.rate)
        rule = self.profile.chunks
        longest = min(rule.longest * self.rate, last - first)
        shortest, power = min(rule.shortest * self.rate, longest), 2 if rule.favour_long else 1
        length = round(rng.uniform(shortest**power, longest**power) ** (1 / power))
        return first + int(rng.random() * (last - first - length + 1)), length

    def _effects(self, choices: random.Random, placing: random.Random, sounds: Sounds) -> list[Effect]:
        effects = []
        for stage in self.profile.stages:
            (option,) = choices.choices(stage.one_of, [option.weight for option in stage.one_of])
            if option.kind:
                effects.append(option.build(option.draw(choices), placing, sounds))
        return [effect for effect in effects if effect.fits(self.rate)]

    def _joins(self, rng: random.Random, lengths: Sequence[int]) -> list[Join]:
        """Overlaps are shortened, by tenths of a second, until no chunk is asked for more than its length."""
        rule = self.profile.joins
        types = [rng.choice(rule.types) for _ in lengths[1:]]
        wanted = [0 if kind == "concat" else round(10 * rule.seconds.draw(rng)) for kind in types]
        shared = [0, *(0 if kind == "gap" else tenths for kind, tenths in zip(types, wanted, strict=True)), 0]
        for at, length in enumerate(lengths):
            room = (length - 1) * 10 // self.rate
            before, after = shared[at : at + 2]
            shared[at : at + 2] = min(before, max(room // 2, room - after)), min(after, max(room // 2, room - before))
        return [
            Join(type=kind, length=(tenths if kind == "gap" else overlap) * self.rate // 10)
            for kind, tenths, overlap in zip(types, wanted, shared[1:-1], strict=True)
        ]


def query_id(index: int, queries: int) -> str:
    """All ids of a dataset have one width, so that they sort as text."""
    return f"query{index:0{max(4, len(str(queries - 1)))}}"


def _pick(tracks: Sequence[Track], rng: random.Random, broken: set[str], used: set[str]) -> Track:
    """A track that the query has not used; one that it has, only when broken files leave no other."""
    for _ in range(20):
        if (track := rng.choice(tracks)).file not in broken and track.file not in used:
            return track
    sound = [track for track in tracks if track.file not in broken]
    if not sound:
        raise AfbenchError("None of the tracks can be read; list them again with 'afbench tracks' to see why.")
    return rng.choice([track for track in sound if track.file not in used] or sound)
