"""Drawing recipes. Every choice has a random stream of its own, so no query depends on another."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import ValidationError

from afbench.common.errors import AfbenchError
from afbench.common.numbers import format_number
from afbench.common.validation import describe_fault
from afbench.distortions.effect import Effect, Recordings
from afbench.generation.planning.recipe import Chunk, Join, Recipe
from afbench.generation.planning.unused_audio import Excerpt, UnusedAudio
from afbench.generation.profiles.distributions import draw_value
from afbench.generation.profiles.profile import Profile
from afbench.generation.profiles.sweep import Sweep
from afbench.generation.sources.tracks import Sources, Track


class Rejection(NamedTuple):
    """A chunk that could not be rendered. Either a `file` cannot be read, or the part of `inaudible` is no use."""

    slot: int
    reason: str
    file: str | None = None
    interrupted: bool = False
    inaudible: str | None = None


@dataclass(frozen=True)
class Plan:
    """A number of draws. Each gives one query, or in a sweep one for each value.

    If `avoided` is None, excerpts are drawn at random, and a sweep has the same one at every value. Otherwise every
    chunk gets audio that is neither among those excerpts nor in another chunk, for as long as there is any.
    """

    profile: Profile
    sources: Sources
    chunks: int
    seed: int
    codec: str
    rate: int
    negatives: float = 0
    sweep: Sweep | None = None
    shuffles_ids: bool = False
    mono: bool = False
    avoided: Sequence[Excerpt] | None = None

    def _stream(self, *key: object) -> random.Random:
        return random.Random("/".join(map(str, (self.seed, *key))))

    @cached_property
    def variants(self) -> list[Profile]:
        """The profile of each query of a draw."""
        return (
            [self.sweep.profile(self.profile, value) for value in self.sweep.values] if self.sweep else [self.profile]
        )

    @cached_property
    def _draws(self) -> list[tuple[int, Sequence[Track]]]:
        """Each draw's number of chunks, and the tracks that they come from. Negatives are spread among the others."""
        rule, tracks, held_out = self.variants[0].chunks, self.sources.tracks, self.sources.held_out

        def size(*key: object) -> int:
            return rule.per_query + int(-rule.extra_per_query * math.log(1 - self._stream(*key, "size").random()))

        if self.negatives == 1:
            tracks = held_out
        sizes: list[int] = []
        left = self.chunks
        while left:
            sizes.append(min(size(len(sizes)), left, len(tracks)))
            left -= sizes[-1]
        draws: list[tuple[int, Sequence[Track]]] = [(own, tracks) for own in sizes]
        if 0 < self.negatives < 1:
            extra = max(round(len(sizes) * self.negatives / (1 - self.negatives)), 1)
            draws += [(min(size("negative", at), len(held_out)), held_out) for at in range(extra)]
            self._stream("order").shuffle(draws)
        return draws

    @cached_property
    def _unused_excerpts(self) -> dict[tuple[int, int, int], tuple[Track, Excerpt]]:
        """The first choice of audio for each chunk by its draw, variant and slot, if none is to be repeated."""
        if self.avoided is None:
            return {}
        rng, pools = self._stream("unused"), (self.sources.tracks, self.sources.held_out)
        known, unknown = (UnusedAudio(pool, self.rate, self.avoided, rng) for pool in pools)
        by_id = {track.id: track for pool in pools for track in pool}
        excerpts = {}
        for index, (size, tracks) in enumerate(self._draws):
            for variant, profile in enumerate(self.variants):
                taken: list[str] = []
                for slot in range(size):
                    length = self._swept_length(variant) or self._length(profile, math.inf, rng)
                    excerpt = (known if tracks is pools[0] else unknown).take(length, rather_not=taken)
                    excerpts[index, variant, slot] = by_id[excerpt.track], excerpt
                    taken.append(excerpt.track)
        return excerpts

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def queries(self) -> int:
        return len(self) * len(self.variants)

    @cached_property
    def _id_numbers(self) -> list[int]:
        """The number in each query's id, in the order in which the queries are drawn."""
        numbers = list(range(self.queries))
        if self.shuffles_ids:
            self._stream("ids").shuffle(numbers)
        return numbers

    def recipes(self, index: int, rejections: Sequence[Rejection] = ()) -> list[Recipe]:
        """The queries of draw number `index`. A rejected chunk keeps its distortions and gets other audio."""
        try:
            return [self._recipe(index, variant, rejections) for variant in range(len(self.variants))]
        except ValidationError as error:
            raise AfbenchError(
                f"The profile drew a query that cannot be made: {describe_fault(error, ())} Change it."
            ) from error

    def all_recipes(self) -> Iterator[Recipe]:
        """Every query as it is first drawn."""
        return (recipe for index in range(len(self)) for recipe in self.recipes(index))

    def _recipe(self, index: int, variant: int, rejections: Sequence[Rejection]) -> Recipe:
        profile, (size, tracks) = self.variants[variant], self._draws[index]
        broken = {rejection.file for rejection in rejections if rejection.file}
        recordings = {
            kind: [sound for sound in found if sound.file not in broken] or found
            for kind, found in self.sources.recordings.items()
        }
        chunks: list[Chunk] = []
        draw = (index,) if self.avoided is None else (index, "variant", variant)
        for slot in range(size):
            rng = self._stream(*draw, slot, attempt := sum(rejection.slot == slot for rejection in rejections))
            unused = self._unused_excerpts.get((index, variant, slot))
            if unused and not attempt and unused[0].file not in broken:
                track, (_, begin, length) = unused
            else:
                track = _pick(tracks, rng, broken, {chunk.file for chunk in chunks})
                begin, length = self._excerpt(profile, track, rng)
                length = min(self._swept_length(variant) or length, length)
            effects: Any = self._effects(profile, self._stream(*draw, slot, "effects"), rng, recordings)
            chunks.append(Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=effects))
        joins = self._joins(self._stream(index, "joins"), [chunk.query_length for chunk in chunks])
        chunks[1:] = [chunk.model_copy(update={"join": join}) for chunk, join in zip(chunks[1:], joins, strict=True)]
        fields = {
            "query_id": query_id(self._id_numbers[index * len(self.variants) + variant], self.queries),
            "codec": self.codec,
            "sample_rate": self.rate,
            "mono": self.mono or None,
            "sweep": self.sweep and f"{self.sweep.name}={format_number(self.sweep.values[variant])}",
        }
        return Recipe.model_validate({**fields, "chunks": chunks})

    def _excerpt(self, profile: Profile, track: Track, rng: random.Random) -> tuple[int, int]:
        first, last = track.margin * self.rate, int((track.seconds - track.margin) * self.rate)
        length = self._length(profile, last - first, rng)
        return first + int(rng.random() * (last - first - length + 1)), length

    def _length(self, profile: Profile, available: float, rng: random.Random) -> int:
        rule = profile.chunks
        longest = min(rule.longest * self.rate, available)
        shortest, power = min(rule.shortest * self.rate, longest), 2 if rule.favour_long else 1
        return round(rng.uniform(shortest**power, longest**power) ** (1 / power))

    def _swept_length(self, variant: int) -> int | None:
        return round(self.sweep.values[variant] * self.rate) if self.sweep and self.sweep.name == "length" else None

    def _effects(
        self, profile: Profile, choices: random.Random, placing: random.Random, recordings: Recordings
    ) -> list[Effect]:
        effects = []
        for stage in profile.stages:
            (option,) = choices.choices(stage.one_of, [option.weight for option in stage.one_of])
            if option.kind:
                effects.append(option.build(option.draw(choices), placing, recordings))
        return [effect for effect in effects if effect.fits(self.rate)]

    def _joins(self, rng: random.Random, lengths: Sequence[int]) -> list[Join]:
        """Overlaps are shortened, by tenths of a second, until no chunk is asked for more than its length."""
        rule = self.profile.joins
        types = [rng.choice(rule.types) for _ in lengths[1:]]
        wanted = [0 if kind == "concat" else round(10 * draw_value(rule.seconds, "seconds", rng)) for kind in types]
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
    readable = [track for track in tracks if track.file not in broken]
    if not readable:
        raise AfbenchError("None of the tracks can be read; list them again with 'afbench tracks' to see why.")
    return rng.choice([track for track in readable if track.file not in used] or readable)
