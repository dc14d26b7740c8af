"""Handing out excerpts from as many tracks as possible, with no overlap while unused audio remains."""

import random
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from afbench.generation.sources.tracks import Track

_SECONDS_WITH_ONE_TO_SPARE = 15


class Excerpt(NamedTuple):
    """A part of the track with the id `track`. Its `begin` and `length` are in samples."""

    track: str
    begin: int
    length: int


class UnusedAudio:
    """The parts of `tracks` that no excerpt has taken, starting with all but those that are already `used`.

    The tracks take turns, and those with the fewest `used` excerpts come first. When no track has room for an excerpt,
    all audio counts as unused again.
    """

    def __init__(self, tracks: Sequence[Track], rate: int, used: Iterable[Excerpt], rng: random.Random) -> None:
        self._rng = rng
        self._whole: dict[str, tuple[int, int]] = {}
        for track in tracks:
            # Excerpts that began on whole seconds would favour a matcher whose frames do.
            phase = rng.randrange(rate) if track.seconds >= _SECONDS_WITH_ONE_TO_SPARE else 0
            self._whole[track.id] = track.margin * rate + phase, int((track.seconds - track.margin) * rate)
        self._gaps = {name: [whole] for name, whole in self._whole.items()}
        uses = dict.fromkeys(self._whole, 0)
        for excerpt in used:
            if excerpt.track in uses:
                uses[excerpt.track] += 1
                self._remove(excerpt)
        self._turns = deque(sorted(rng.sample(sorted(uses), len(uses)), key=uses.__getitem__))

    def take(self, length: int, *, rather_not: Collection[str] = ()) -> Excerpt:
        """Return an excerpt of `length` samples, or of a whole track that is shorter, from a track with room for it.

        The tracks with the ids `rather_not` are used only if no other has room.
        """
        while not (excerpt := self._find(length, rather_not) or self._find(length, ())):
            self._gaps = {name: [whole] for name, whole in self._whole.items()}
        self._remove(excerpt)
        return excerpt

    def _find(self, length: int, passed_over: Collection[str]) -> Excerpt | None:
        for _ in self._whole:
            name = self._turns[0]
            self._turns.rotate(-1)
            first, last = self._whole[name]
            wanted = max(min(length, last - first), 1)
            gaps = [(begin, end) for begin, end in self._gaps[name] if end - begin >= wanted]
            if gaps and name not in passed_over:
                ((begin, end),) = self._rng.choices(gaps, [end - begin for begin, end in gaps])
                # The two sides are left with room for all but one of the excerpts that the gap could hold.
                places, spare = divmod(end - begin, wanted)
                return Excerpt(name, begin + wanted * self._rng.randrange(places) + self._rng.randint(0, spare), wanted)
        return None

    def _remove(self, excerpt: Excerpt) -> None:
        pieces = (
            piece
            for begin, end in self._gaps[excerpt.track]
            for piece in ((begin, min(end, excerpt.begin)), (max(begin, excerpt.begin + excerpt.length), end))
        )
        self._gaps[excerpt.track] = [(begin, end) for begin, end in pieces if begin < end]
