"""Make the random choices for programmes, which are long queries that imitate a radio broadcast.

A programme is a sequence of *items*: talk, songs that are not in the catalogue, and three kinds of *play* from the
catalogue. Those are whole songs, beds (excerpts that play quietly under talk) and whole jingles. The kind of the next
item is chosen at random among the kinds that have had less than their fraction of the time so far. Each programme
therefore follows the profile's mix to within about one item of each kind. One song can fill most of a short programme,
so the total length of the plays is also limited.
"""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from afbench.audio.decode import Unreadable
from afbench.audio.normalisation import LONGEST_SILENCE
from afbench.audio.scan import scan
from afbench.common.errors import AfbenchError, note
from afbench.dataset.layout import REFERENCES
from afbench.distortions.tempo_and_pitch import Speed
from afbench.generation.planning.plan import Plan, Rejection, query_id
from afbench.generation.planning.recipe import Chunk, Placement, PlayKind, Programme, Recipe, Turn
from afbench.generation.profiles.distributions import sample_value
from afbench.generation.profiles.profile import ProgrammeMix
from afbench.generation.sources.tracks import Sources, Track

# A track of this many seconds is a jingle or an advertisement. A longer track is a song.
SHORTEST_JINGLE, LONGEST_JINGLE = 2, 30
# A reference is not played again within this many seconds, so that two plays cannot be mistaken for one.
_SECONDS_BETWEEN_REPEATS = 30
# These are ranges of durations, in seconds.
_TALK_SECONDS = (20, 150)
_INTRO_SECONDS = (4, 12)
_TURN_SECONDS = (10, 45)
_PHRASE_SECONDS = (2, 9)
_PAUSE_SECONDS = (0.2, 0.3, 0.4, 0.6, 1.2, 2)
_SHORTEST_PHRASE = 0.5
_BED_FADE_SECONDS = 0.5
_CUT_SONG_FADE_SECONDS = 3
_INTRO_DUCK_DB = 8
_END_MARGIN = 0.005  # This many seconds at the end of a track are not used, because resampling may round them away.
_TRACKS_TO_TRY = 20
# A song is assumed to take at most this many seconds less than its listed duration, after trimming and crossfading.
_MOST_SECONDS_SAVED = 10
# The plays may exceed their fraction of the mix by at most this fraction of the programme's length.
_MAX_EXTRA_PLAY_FRACTION = 0.1
# A programme stops using a file after its audio has been rejected as inaudible this many times.
_REJECTIONS_TO_DROP_FILE = 3
_PLAY_KINDS = ("songs", "beds", "jingles")


def songs_to_hold_out(sources: Sources, seed: int) -> frozenset[str]:
    """Choose a third of the songs to be the unknown music, and return their ids."""
    songs = sorted(track.id for track in sources.tracks if track.seconds > LONGEST_JINGLE)
    if len(songs) < 2:
        raise AfbenchError(
            f"A programme needs two tracks of more than {LONGEST_JINGLE} s, so that one can be left out of the "
            "catalogue as unknown music. List more tracks, or use --negatives-dir."
        )
    return frozenset(random.Random(f"{seed}/unknown").sample(songs, max(len(songs) // 3, 1)))


@dataclass(frozen=True)
class ProgrammePlan(Plan):
    """The options that determine the recipes of a dataset of programmes, which together last `hours`."""

    hours: float = 1

    @property
    def mix(self) -> ProgrammeMix:
        assert self.profile.programme
        return self.profile.programme

    def __len__(self) -> int:
        return math.ceil(round(self.hours * 60 / self.mix.minutes, 9))

    @cached_property
    def tracks_by_kind(self) -> dict[str, list[Track]]:
        """Return the tracks for each kind of music in the mix, and warn about the kinds that have no tracks."""
        tracks = self.sources.tracks
        songs = [track for track in tracks if track.seconds > LONGEST_JINGLE]
        negatives = [
            Track(recording.file.rpartition("/")[2], recording.file, recording.seconds)
            for recording in self.sources.recordings.get("negatives", ())
        ]
        candidates = {
            "unknown_music": [
                track for track in (*self.sources.held_out, *negatives) if track.seconds >= SHORTEST_JINGLE
            ],
            "songs": songs,
            "beds": songs,
            "jingles": [track for track in tracks if SHORTEST_JINGLE <= track.seconds <= LONGEST_JINGLE],
        }
        wanted = {kind: pool for kind, pool in candidates.items() if getattr(self.mix, kind)}
        needs = dict.fromkeys(("songs", "beds"), f"tracks of more than {LONGEST_JINGLE} s")
        needs["jingles"] = f"tracks of {SHORTEST_JINGLE} to {LONGEST_JINGLE} s"
        if "unknown_music" in wanted and not wanted["unknown_music"]:
            raise AfbenchError(f"None of the unknown music lasts {SHORTEST_JINGLE} s; supply longer tracks.")
        missing = [f"no {kind}, which need {needs[kind]}" for kind, pool in wanted.items() if not pool]
        if not any(wanted.get(kind) for kind in needs):
            raise AfbenchError(f"The programmes would have {', and '.join(missing)}. List such tracks.")
        for problem in missing:
            note(f"The programmes have {problem} in the catalogue.")
        return {kind: pool for kind, pool in wanted.items() if pool}

    @cached_property
    def _audible_parts(self) -> dict[str, tuple[int, int]]:
        return {}

    def audible_part(self, track: Track) -> tuple[int, int]:
        """Return the start and the length, in samples, of the longest part of `track` that has no long silence.

        For most tracks, that is the whole track without the silence at its ends. The length is 0 if the track is silent
        or unreadable. A missing file is assumed to be audible throughout, so that a dry run needs no audio.
        """
        if track.file not in self._audible_parts:
            try:
                scanned = scan(self.sources.paths[track.file])
                begin, end = scanned.longest_audible_part(LONGEST_SILENCE) or (0, 0)
                end = min(end, scanned.seconds - _END_MARGIN)
                problem = "silent"
            except Unreadable as error:
                if error.interrupted:  # The file may be intact, and leaving it out would change the dataset.
                    raise AfbenchError(f"Cannot read {error} Run the same command again to resume.") from error
                begin, problem = 0, error.reason
                end = track.seconds - _END_MARGIN if problem == "missing" else 0
            if end <= begin:
                note(f"Not playing {self.sources.paths[track.file]}, which is {problem}.")
            first = math.ceil(begin * self.rate)
            self._audible_parts[track.file] = first, max(int(end * self.rate) - first, 0)
        return self._audible_parts[track.file]

    def _recipe(self, index: int, variant: int, rejections: Sequence[Rejection]) -> Recipe:
        """Make the recipe of the programme `index`."""
        length = round(self.hours * 3600 * self.rate / len(self))
        schedule = _Schedule(self, index, length, rejections)
        schedule.fill()
        rng = self.rng_for(index, "chain")
        chain: Any = self._effects(self.profile, rng, rng, {})
        fields = {"codec": self.codec, "sample_rate": self.rate, "mono": self.mono or None, "chunks": schedule.chunks}
        programme = Programme(length=length, talk=schedule.talk, chain=chain)
        return Recipe.model_validate({"query_id": query_id(index, self.queries), **fields, "programme": programme})


class _Schedule:
    """The music and the talk of one programme, which are added in the order of time.

    Each chunk and each speaker's turn has a random generator of its own. If one of them is rejected, it therefore gets
    different audio when the programme is planned again.
    """

    def __init__(self, plan: ProgrammePlan, index: int, length: int, rejections: Sequence[Rejection]) -> None:
        self.chunks: list[Chunk] = []
        self.talk: list[Turn] = []
        self._plan = plan
        self._mix = plan.mix
        self._index = index
        self._length = length
        self._attempts = Counter(rejection.slot for rejection in rejections)
        inaudible = Counter(rejection.inaudible for rejection in rejections)
        self._dropped = {rejection.file for rejection in rejections}
        self._dropped |= {file for file, count in inaudible.items() if count >= _REJECTIONS_TO_DROP_FILE}
        weights = {kind: getattr(plan.mix, kind) for kind in ("talk", *plan.tracks_by_kind)}
        total = sum(weights.values())
        self._fractions = {kind: weight / total for kind, weight in weights.items() if weight / total}
        play_fraction = sum(self._fractions.get(kind, 0) for kind in _PLAY_KINDS) + _MAX_EXTRA_PLAY_FRACTION
        # Crossfaded songs overlap, so their lengths can add up to more than the length of the programme.
        self._samples_left_for_plays = play_fraction * length if play_fraction < 1 else math.inf
        self._now = 0
        self._ends_with_song = False
        self._last_played: dict[str, int] = {}  # This holds the position at which each file's latest chunk ends.

    def fill(self) -> None:
        """Add items until the programme is full. Talk fills the time at the end, in which no other item fits."""
        rng = self._plan.rng_for(self._index, "items")
        time_used = dict.fromkeys(self._fractions, 0)
        while self._now < self._length:
            # Kinds that are due come first, in random order. The others are tried only if none of those fits.
            due_after = {kind: time_used[kind] / fraction for kind, fraction in self._fractions.items()}
            order = {kind: (max(due - self._now, 0), rng.random()) for kind, due in due_after.items()}
            begin = self._now
            kinds = sorted(order, key=order.__getitem__)
            chosen = next((kind for kind in kinds if self._add_item(kind, rng)), None)
            if chosen:
                time_used[chosen] += self._now - begin
            else:
                self._add_item("talk", rng)

    def _add_item(self, kind: str, rng: random.Random) -> bool:
        """Add one item of `kind`, and return whether one could be added."""
        if kind == "talk":
            end = min(self._now + self._samples(rng.uniform(*_TALK_SECONDS)), self._length)
            self._add_talk(self._now, end)
            self._now, self._ends_with_song = end, False
            return True
        slot = len(self.chunks)
        rng = self._plan.rng_for(self._index, "chunk", slot, self._attempts[slot], self._now)
        add = {"beds": self._add_bed, "jingles": self._add_jingle}.get(kind, self._add_song)
        return any(add(track, rng) for track in self._tracks_to_try(kind, rng))

    def _tracks_to_try(self, kind: str, rng: random.Random) -> list[Track]:
        """Return some tracks for an item of `kind`, in random order. For a repeat, those already played come first."""
        pool = self._plan.tracks_by_kind[kind]
        tracks = rng.sample(pool, min(len(pool), _TRACKS_TO_TRY))
        if kind != "unknown_music" and rng.random() < self._mix.repeats:
            played = [track for track in pool if track.file in self._last_played]
            tracks = rng.sample(played, len(played)) + tracks
        else:
            tracks.sort(key=lambda track: track.file in self._last_played)
        # A song can begin before `_now`, by the length of a crossfade.
        rested_by = self._now - self._samples(_SECONDS_BETWEEN_REPEATS + 10)
        return [
            track
            for track in tracks
            if track.file not in self._dropped and self._last_played.get(track.file, -math.inf) <= rested_by
        ]

    def _fits(self, track: Track, length: int, crossfade: int = 0) -> bool:
        """Return whether there is time for `length` samples of `track`, which begin `crossfade` samples early."""
        has_too_many_plays = track.file.startswith(REFERENCES) and length > self._samples_left_for_plays
        return self._now - crossfade + length <= self._length and not has_too_many_plays

    def _add_song(self, track: Track, rng: random.Random) -> bool:
        """Add `track` as a whole song, if it fits. A song that follows another song is crossfaded with it."""
        # Finding the audible part may decode the track, so first rule out a track by its listed duration.
        if not self._fits(track, self._samples(min(track.seconds, self._mix.longest_song) - _MOST_SECONDS_SAVED)):
            return False
        begin, whole_length = self._plan.audible_part(track)
        length = min(whole_length, self._samples(self._mix.longest_song))
        if length < self._samples(SHORTEST_JINGLE):
            return False
        percent = sample_value(self._mix.song_speed, "song_speed", rng)
        effects: Any = [] if percent == 100 else [Speed(effect="speed", percent=percent)]
        chunk = Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=effects)
        crossfade = 0
        if self._ends_with_song:
            wanted = self._samples(sample_value(self._mix.crossfade_seconds, "crossfade_seconds", rng))
            crossfade = min(wanted, chunk.query_length // 4, self.chunks[-1].query_length // 4)
        if not self._fits(track, chunk.query_length, crossfade):
            return False
        if crossfade:
            previous = self.chunks[-1]
            assert previous.placement
            fading = previous.placement.model_copy(update={"fade_out": crossfade})
            self.chunks[-1] = previous.model_copy(update={"placement": fading})
        if rng.random() < self._mix.talk_over_intro:
            intro = min(self._samples(rng.uniform(*_INTRO_SECONDS)), chunk.query_length // 4)
            self._add_talk(self._now, self._now + intro)
        self._now -= crossfade
        fade_out = self._samples(_CUT_SONG_FADE_SECONDS) if length < whole_length else 0
        self._place(chunk, "foreground", fade_in=crossfade, fade_out=fade_out, duck_db=_INTRO_DUCK_DB)
        return True

    def _add_bed(self, track: Track, rng: random.Random) -> bool:
        """Add a random excerpt of `track` with talk over it, if it fits."""
        wanted = self._samples(sample_value(self._mix.bed_seconds, "bed_seconds", rng))
        if not self._fits(track, min(wanted, self._samples(track.seconds))):
            return False
        first, available = self._plan.audible_part(track)
        length = min(wanted, available)
        if length < min(wanted, self._samples(LONGEST_JINGLE)) or not self._fits(track, length):
            return False
        begin = first + rng.randrange(available - length + 1)
        level = sample_value(self._mix.bed_level, "bed_level", rng)
        fade, rise = self._samples(_BED_FADE_SECONDS), self._mix.bed_rise
        self._add_talk(self._now, self._now + length)
        chunk = Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=[])
        self._place(chunk, "bed", fade_in=fade, fade_out=fade, gain_db=level + rise, duck_db=rise)
        return True

    def _add_jingle(self, track: Track, rng: random.Random) -> bool:
        """Add the whole of `track`, if it fits."""
        if not self._fits(track, self._samples(track.seconds)):
            return False
        begin, length = self._plan.audible_part(track)
        if length < self._samples(SHORTEST_JINGLE - 2 * _END_MARGIN) or not self._fits(track, length):
            return False
        self._place(Chunk(reference_id=track.id, file=track.file, begin=begin, length=length, effects=[]), "jingle")
        return True

    def _place(self, chunk: Chunk, kind: PlayKind, **placement: Any) -> None:
        """Append `chunk` at the current position, and move that position to the chunk's end."""
        self.chunks.append(chunk.model_copy(update={"placement": Placement(kind=kind, at=self._now, **placement)}))
        self._now += chunk.query_length
        self._samples_left_for_plays -= chunk.query_length if chunk.is_reference else 0
        self._last_played[chunk.file] = self._now
        self._ends_with_song = kind == "foreground"

    def _add_talk(self, begin: int, end: int) -> None:
        """Fill the time from `begin` to `end` with speakers' turns, each of which consists of phrases and pauses."""
        recordings = self._plan.sources.recordings.get("speech", ())
        recordings = [recording for recording in recordings if recording.file not in self._dropped] or recordings
        shortest = self._samples(_SHORTEST_PHRASE)
        while end - begin >= shortest:
            slot = turn_slot(len(self.talk))
            rng = self._plan.rng_for(self._index, "turn", slot, self._attempts[slot])
            remaining = self._samples(rng.uniform(*_TURN_SECONDS))
            source: dict[str, Any] = {"seed": rng.getrandbits(32)}
            if recordings:
                (recording,) = rng.choices(recordings, [recording.seconds for recording in recordings])
                available = int(recording.seconds * self._plan.rate)
                remaining = min(remaining, available)
                offset = int(recording.begin * self._plan.rate) + rng.randrange(available - remaining + 1)
                source = {"file": recording.file, "begin": offset}
            phrases: list[tuple[int, int]] = []
            while not phrases or min(remaining, end - begin) >= shortest:
                length = min(self._samples(rng.uniform(*_PHRASE_SECONDS)), remaining, end - begin)
                phrases.append((begin, length))
                remaining -= length
                begin += length + self._samples(rng.choice(_PAUSE_SECONDS))
            self.talk.append(Turn(phrases=phrases, **source))

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._plan.rate)


def turn_slot(index: int) -> int:
    """Return the `Rejection.slot` of a programme's turn number `index`. It is negative, unlike the slot of a chunk."""
    return -1 - index
