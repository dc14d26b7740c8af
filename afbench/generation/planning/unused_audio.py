"""Choose excerpts at random, so that they come from as many tracks as possible and do not overlap one another."""

import random
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from afbench.generation.sources.tracks import Track

# The first position at which an excerpt can begin in a track is delayed by a random offset of up to 1 s. A track that
# is shorter than this many seconds cannot spare that audio, so it gets no offset.
_MIN_SECONDS_FOR_OFFSET = 15


class Excerpt(NamedTuple):
    """A span of the track whose id is `track`, with `begin` and `length` in samples."""

    track: str
    begin: int
    length: int


class UnusedAudio:
    """A pool of the audio in `tracks` that no excerpt has used yet.

    A track's *usable span* is the whole track except for a few seconds at each end. The pool starts with every usable
    span, minus the excerpts in `used`. The tracks take turns to supply an excerpt, and those with the fewest excerpts
    in `used` go first. When no track has an unused span that is long enough, every usable span is put back in the pool.
    Later excerpts can then overlap earlier ones. `rate` is the sample rate in Hz.
    """

    def __init__(self, tracks: Sequence[Track], rate: int, used: Iterable[Excerpt], rng: random.Random) -> None:
        self._rng = rng
        self._usable_spans: dict[str, tuple[int, int]] = {}
        for track in tracks:
            # Add a random offset of under a second. Otherwise, excerpts could all begin on whole seconds, which would
            # favour matchers whose analysis frames also begin on whole seconds.
            offset = rng.randrange(rate) if track.seconds >= _MIN_SECONDS_FOR_OFFSET else 0
            self._usable_spans[track.id] = track.margin * rate + offset, int((track.seconds - track.margin) * rate)
        self._unused_spans = {track_id: [span] for track_id, span in self._usable_spans.items()}
        use_counts = dict.fromkeys(self._usable_spans, 0)
        for excerpt in used:
            if excerpt.track in use_counts:
                use_counts[excerpt.track] += 1
                self._remove(excerpt)
        shuffled_ids = rng.sample(sorted(use_counts), len(use_counts))
        self._rotation = deque(sorted(shuffled_ids, key=use_counts.__getitem__))

    def take(self, length: int, *, rather_not: Collection[str] = ()) -> Excerpt:
        """Remove an excerpt of `length` samples from the pool, and return it.

        If the chosen track's usable span is shorter than `length`, the excerpt is that whole span. The tracks whose ids
        are in `rather_not` are used only if no other track has enough unused audio.
        """
        while not (excerpt := self._find(length, rather_not) or self._find(length, ())):
            self._unused_spans = {track_id: [span] for track_id, span in self._usable_spans.items()}
        self._remove(excerpt)
        return excerpt

    def _find(self, length: int, excluded_ids: Collection[str]) -> Excerpt | None:
        """Choose a random excerpt from the next track that has enough unused audio. Return None if no track has."""
        for _ in self._usable_spans:
            track_id = self._rotation[0]
            self._rotation.rotate(-1)
            first, last = self._usable_spans[track_id]
            excerpt_length = max(min(length, last - first), 1)
            gaps = [(begin, end) for begin, end in self._unused_spans[track_id] if end - begin >= excerpt_length]
            if gaps and track_id not in excluded_ids:
                ((begin, end),) = self._rng.choices(gaps, [end - begin for begin, end in gaps])
                # Place the excerpt so that it wastes no room for later excerpts of the same length. For example, a 32 s
                # gap has room for three 10 s excerpts, and must still have room for two afterwards.
                capacity, spare = divmod(end - begin, excerpt_length)
                offset = excerpt_length * self._rng.randrange(capacity) + self._rng.randint(0, spare)
                return Excerpt(track_id, begin + offset, excerpt_length)
        return None

    def _remove(self, excerpt: Excerpt) -> None:
        """Remove the span of `excerpt` from the unused spans of its track."""
        pieces = []
        for begin, end in self._unused_spans[excerpt.track]:
            before_excerpt = (begin, min(end, excerpt.begin))
            after_excerpt = (max(begin, excerpt.begin + excerpt.length), end)
            pieces += [before_excerpt, after_excerpt]
        self._unused_spans[excerpt.track] = [(begin, end) for begin, end in pieces if begin < end]
