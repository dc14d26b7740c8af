"""Make the random choices for every query of a dataset, from a profile and a seed.

A profile holds the rules for those choices, and a recipe holds the choices that were made for one query. A query
consists of chunks (distorted excerpts of tracks), and a chunk's position in its query is called its *slot*.

Queries are planned in *query groups*. A group normally contains one query. In a sweep, which varies one parameter, a
group contains one query for each value of the parameter. The queries of a group are called its *variants*.

Each choice uses a separate random generator, seeded from the dataset's seed and a key that identifies the choice. A
group can therefore be planned, or planned again, without affecting any other group.
"""

import itertools
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import ValidationError

from afbench.common.errors import AfbenchError
from afbench.common.numbers import format_number
from afbench.common.validation import describe_validation_error
from afbench.distortions.effect import Effect, Recordings
from afbench.generation.planning.recipe import Chunk, Join, Recipe
from afbench.generation.planning.unused_audio import Excerpt, UnusedAudio
from afbench.generation.profiles.distributions import sample_value
from afbench.generation.profiles.profile import Profile
from afbench.generation.profiles.sweep import Sweep
from afbench.generation.sources.tracks import Sources, Track


class Rejection(NamedTuple):
    """A report that a chunk could not be rendered, and needs different audio.

    Attributes:
        slot: The position of the chunk in its query.
        reason: The cause, worded for use in messages.
        file: The file that could not be read, if that was the cause.
        interrupted: Whether decoding of `file` was interrupted, in which case the file itself may be intact.
        inaudible: The file whose excerpt was silent, or owed most of its loudness to a brief spike, if that was the
            cause.
    """

    slot: int
    reason: str
    file: str | None = None
    interrupted: bool = False
    inaudible: str | None = None


@dataclass(frozen=True)
class Plan:
    """The options that determine all the recipes of a dataset. `len(plan)` is the number of query groups.

    `rate` is the sample rate, and `negatives` is the fraction of negative queries. `avoided` lists excerpts that must
    not be reused, such as those of another dataset. If `avoided` is None, excerpts may overlap, and a sweep uses the
    same excerpt at every value. Otherwise, each chunk gets audio that overlaps neither the `avoided` excerpts nor any
    other chunk, until the unused audio runs out.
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

    def rng_for(self, *key: object) -> random.Random:
        """Return a new random generator whose state depends only on the dataset's seed and `key`."""
        return random.Random("/".join(map(str, (self.seed, *key))))

    @cached_property
    def variants(self) -> list[Profile]:
        """Return one profile for each query in a group: one per sweep value, or just the plan's profile."""
        if not self.sweep:
            return [self.profile]
        return [self.sweep.profile(self.profile, value) for value in self.sweep.values]

    @cached_property
    def _groups(self) -> list[tuple[int, Sequence[Track]]]:
        """Return, for each query group, its number of chunks per query and the tracks to cut the chunks from.

        Groups of negative queries use the held-out tracks, and are shuffled in among the other groups.
        """
        rule = self.variants[0].chunks
        tracks = self.sources.tracks
        held_out = self.sources.held_out

        def sample_size(*key: object) -> int:
            """Choose a query's number of chunks: a fixed minimum plus an exponentially distributed random number."""
            return rule.per_query + int(-rule.extra_per_query * math.log(1 - self.rng_for(*key, "size").random()))

        if self.negatives == 1:
            tracks = held_out
        sizes: list[int] = []
        remaining_chunks = self.chunks
        while remaining_chunks:
            sizes.append(min(sample_size(len(sizes)), remaining_chunks, len(tracks)))
            remaining_chunks -= sizes[-1]
        groups: list[tuple[int, Sequence[Track]]] = [(size, tracks) for size in sizes]
        if 0 < self.negatives < 1:
            negative_count = max(round(len(sizes) * self.negatives / (1 - self.negatives)), 1)
            for index in range(negative_count):
                size = min(sample_size("negative", index), len(held_out))
                groups.append((size, held_out))
            self.rng_for("order").shuffle(groups)
        return groups

    @cached_property
    def _unused_excerpts(self) -> dict[tuple[int, int, int], tuple[Track, Excerpt]]:
        """Assign a non-overlapping excerpt to every chunk, keyed by group index, variant and slot.

        The result is empty if `avoided` is None. If an assigned excerpt later turns out to be silent or unreadable,
        `_recipe` replaces it with a random excerpt, which may overlap others.
        """
        if self.avoided is None:
            return {}
        rng = self.rng_for("unused")
        pools = (self.sources.tracks, self.sources.held_out)
        reference_audio = UnusedAudio(self.sources.tracks, self.rate, self.avoided, rng)
        held_out_audio = UnusedAudio(self.sources.held_out, self.rate, self.avoided, rng)
        tracks_by_id = {track.id: track for pool in pools for track in pool}
        excerpts = {}
        for index, (size, tracks) in enumerate(self._groups):
            unused_audio = reference_audio if tracks is self.sources.tracks else held_out_audio
            for variant, profile in enumerate(self.variants):
                used_track_ids: list[str] = []
                for slot in range(size):
                    length = self._swept_length(variant) or self._length(profile, math.inf, rng)
                    excerpt = unused_audio.take(length, rather_not=used_track_ids)
                    excerpts[index, variant, slot] = tracks_by_id[excerpt.track], excerpt
                    used_track_ids.append(excerpt.track)
        return excerpts

    def __len__(self) -> int:
        return len(self._groups)

    @property
    def queries(self) -> int:
        """Return the total number of queries."""
        return len(self) * len(self.variants)

    @cached_property
    def _id_numbers(self) -> list[int]:
        """Return the number to use in each query's id, listed in the order in which the queries are planned."""
        numbers = list(range(self.queries))
        if self.shuffles_ids:
            self.rng_for("ids").shuffle(numbers)
        return numbers

    def recipes(self, index: int, rejections: Sequence[Rejection] = ()) -> list[Recipe]:
        """Make the recipes of the query group `index`.

        A chunk that appears in `rejections` keeps its distortions, but gets different audio.
        """
        try:
            return [self._recipe(index, variant, rejections) for variant in range(len(self.variants))]
        except ValidationError as error:
            raise AfbenchError(
                f"The profile produced a query that cannot be made: {describe_validation_error(error, ())} "
                "Change the profile."
            ) from error

    def all_recipes(self) -> Iterator[Recipe]:
        """Yield the initial recipe of every query, before any chunk has been rejected and given different audio."""
        return (recipe for index in range(len(self)) for recipe in self.recipes(index))

    def _recipe(self, index: int, variant: int, rejections: Sequence[Rejection]) -> Recipe:
        """Make the recipe for one variant of the query group `index`."""
        profile = self.variants[variant]
        size, tracks = self._groups[index]
        unreadable = {rejection.file for rejection in rejections if rejection.file}
        recordings = {
            kind: [recording for recording in candidates if recording.file not in unreadable] or candidates
            for kind, candidates in self.sources.recordings.items()
        }
        chunks: list[Chunk] = []
        # If `avoided` is None, all variants of a group use the same random seeds, so they get the same excerpts.
        group_key = (index,) if self.avoided is None else (index, "variant", variant)
        for slot in range(size):
            attempt = sum(rejection.slot == slot for rejection in rejections)
            rng = self.rng_for(*group_key, slot, attempt)
            assigned = self._unused_excerpts.get((index, variant, slot))
            if assigned and not attempt and assigned[0].file not in unreadable:
                track, excerpt = assigned
                begin, length = excerpt.begin, excerpt.length
            else:
                track = _sample_track(tracks, rng, unreadable, {chunk.file for chunk in chunks})
                begin, length = self._excerpt(profile, track, rng)
                length = min(self._swept_length(variant) or length, length)
            effect_rng = self.rng_for(*group_key, slot, "effects")
            effects: Any = self._effects(profile, effect_rng, rng, recordings)
            chunks.append(Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=effects))
        is_mash_up = self.rng_for(index, "mash-up").choice(profile.joins.types) == "mix"
        shortest = min(chunk.length for chunk in chunks)
        chunks = [self._fitted(chunk, shortest if is_mash_up else chunk.length) for chunk in chunks]
        make_joins = self._mix_joins if is_mash_up else self._joins
        joins = make_joins(self.rng_for(index, "joins"), [chunk.query_length for chunk in chunks])
        chunks[1:] = [chunk.model_copy(update={"join": join}) for chunk, join in zip(chunks[1:], joins, strict=True)]
        fields = {
            "query_id": query_id(self._id_numbers[index * len(self.variants) + variant], self.queries),
            "codec": self.codec,
            "sample_rate": self.rate,
            "mono": self.mono or None,
            "sweep": self.sweep and f"{self.sweep.name}={format_number(self.sweep.values[variant])}",
        }
        return Recipe.model_validate({**fields, "chunks": chunks})

    def _fitted(self, chunk: Chunk, length: int) -> Chunk:
        """Return `chunk` with an excerpt of `length` samples, and with the time map of each effect worked out."""
        effects = []
        input_length = length
        for effect in chunk.effects:
            if not effect.fits_length(input_length, self.rate):
                continue
            effects.append(effect.fitted(input_length, self.rate, 1 if self.mono else 2))
            input_length = max(piece.end for piece in effects[-1].time_map(input_length))
        return chunk.model_copy(update={"length": length, "effects": effects})

    def _mix_joins(self, rng: random.Random, lengths: Sequence[int]) -> list[Join]:
        """Return the joins of a mash-up, in which each chunk overlaps the previous one as much as possible."""
        levels = self.profile.joins.mix_level
        return [
            Join(type="mix", length=min(pair), level_db=sample_value(levels, "mix_level", rng))
            for pair in itertools.pairwise(lengths)
        ]

    def _excerpt(self, profile: Profile, track: Track, rng: random.Random) -> tuple[int, int]:
        """Choose a random excerpt of `track`, and return its start position and its length, both in samples.

        The excerpt never includes the first or the last `track.margin` seconds.
        """
        first, last = track.margin * self.rate, int((track.seconds - track.margin) * self.rate)
        length = self._length(profile, last - first, rng)
        return first + int(rng.random() * (last - first - length + 1)), length

    def _length(self, profile: Profile, available: float, rng: random.Random) -> int:
        """Choose a random length for an excerpt. The length is in samples, and is at most `available`."""
        rule = profile.chunks
        longest = min(rule.longest * self.rate, available)
        shortest = min(rule.shortest * self.rate, longest)
        # Drawing the squared length from a uniform distribution makes the probability density proportional to the
        # length.
        power = 2 if rule.favour_long else 1
        return round(rng.uniform(shortest**power, longest**power) ** (1 / power))

    def _swept_length(self, variant: int) -> int | None:
        """Return the variant's excerpt length in samples if this is a sweep of length, and otherwise None."""
        return round(self.sweep.values[variant] * self.rate) if self.sweep and self.sweep.name == "length" else None

    def _effects(
        self, profile: Profile, effect_rng: random.Random, audio_rng: random.Random, recordings: Recordings
    ) -> list[Effect]:
        """Choose a random option from each effect stage of `profile`, and return the effects for a chunk.

        An effect stage is a weighted list of alternative effects. `effect_rng` chooses the effects and their
        parameters, and `audio_rng` chooses noise recordings, offsets into them and noise seeds. When a rejected chunk
        is planned again, only `audio_rng` gets a new seed, so the chunk keeps its distortions. An effect is dropped if
        the sample rate is too low for it, as for a filter above the Nyquist frequency.
        """
        effects = []
        for stage in profile.stages:
            (option,) = effect_rng.choices(stage.one_of, [option.weight for option in stage.one_of])
            if option.kind:
                effects.append(option.build(option.sample(effect_rng), audio_rng, recordings))
        return [effect for effect in effects if effect.fits(self.rate)]

    def _joins(self, rng: random.Random, lengths: Sequence[int]) -> list[Join]:
        """Choose random transitions between consecutive chunks, whose `lengths` are in samples.

        Durations are multiples of 0.1 s. A chunk can overlap both of its neighbours. Those two overlaps are shortened
        if necessary, so that their sum is less than the chunk's length.
        """
        rule = self.profile.joins
        types = [rng.choice([kind for kind in rule.types if kind != "mix"]) for _ in lengths[1:]]
        sampled_tenths = [
            0 if kind == "concat" else round(10 * sample_value(rule.seconds, "seconds", rng)) for kind in types
        ]
        # These are the overlaps at each chunk boundary, in tenths of a second. The query's start and end have none.
        overlaps = [0, *(0 if kind == "gap" else tenths for kind, tenths in zip(types, sampled_tenths, strict=True)), 0]
        for slot, length in enumerate(lengths):
            available = (length - 1) * 10 // self.rate
            before, after = overlaps[slot : slot + 2]
            # Each of the two overlaps may cover half of the chunk, or more if the other overlap is shorter than half.
            overlaps[slot] = min(before, max(available // 2, available - after))
            overlaps[slot + 1] = min(after, max(available // 2, available - before))
        return [
            Join(type=kind, length=(tenths if kind == "gap" else overlap) * self.rate // 10)
            for kind, tenths, overlap in zip(types, sampled_tenths, overlaps[1:-1], strict=True)
        ]


def query_id(index: int, queries: int) -> str:
    """Return the id of query number `index`, zero-padded so that all ids of the dataset sort correctly as text."""
    return f"query{index:0{max(4, len(str(queries - 1)))}}"


def _sample_track(tracks: Sequence[Track], rng: random.Random, unreadable: set[str], used: set[str]) -> Track:
    """Choose at random a readable track whose file is not yet `used` in the query.

    A track is repeated within a query only if all the unused tracks are unreadable.
    """
    for _ in range(20):
        track = rng.choice(tracks)
        if track.file not in unreadable and track.file not in used:
            return track
    readable = [track for track in tracks if track.file not in unreadable]
    if not readable:
        raise AfbenchError("None of the tracks can be read; run 'afbench tracks' on their folder to see why.")
    return rng.choice([track for track in readable if track.file not in used] or readable)
