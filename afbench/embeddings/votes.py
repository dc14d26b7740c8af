"""Count the votes that the nearest neighbours of a few consecutive query frames give to lines.

A *line* aligns the query frames with one reference at a constant speed. At each speed, a neighbour votes for the one
line that passes through it. Two votes are for the same line if they agree on the reference, the speed, and the
reference frame at the middle of the query frames.
"""

from typing import NamedTuple

import numpy as np

# The neighbours vote for these speeds, which range from half to double. A tie goes to the speed closer to 1.
SPEEDS = np.exp(0.05 * np.array(sorted(range(-14, 15), key=abs)))


class VotedLine(NamedTuple):
    """A line that aligns the middle of the query frames with the frame `position` of the reference `reference`."""

    reference: int
    speed: float
    position: int


def most_voted(references: np.ndarray, positions: np.ndarray, count: int) -> list[VotedLine]:
    """Return the most voted line of each of the `count` references with the most voted lines, best first.

    A tie goes to the earlier reference, then to the earlier of the `SPEEDS`, then to the earlier position.

    Args:
        references: The reference of each neighbour, with the shape (query frames, neighbours) and the nearest neighbour
            first. It is -1 where there is no neighbour.
        positions: The frame number of each neighbour within its reference.
        count: The maximum number of lines.
    """
    frame, rank = np.nonzero(references >= 0)
    if not len(frame):
        return []
    to_middle = (len(references) - 1) / 2 - frame
    voted_positions = np.rint(positions[frame, rank] + SPEEDS[:, None] * to_middle).astype(np.int64)
    lowest = int(voted_positions.min())
    width = int(voted_positions.max()) - lowest + 1
    lines_per_reference = len(SPEEDS) * width
    # The lines are numbered in the order that breaks ties. Each vote is packed into one integer, which holds the number
    # of its line and of its neighbour, because sorting integers is many times faster than `np.unique` or `np.argsort`.
    neighbour_bits = len(frame).bit_length()
    packed = voted_positions
    packed += np.arange(len(SPEEDS))[:, None] * width - lowest
    packed <<= neighbour_bits
    packed += (references[frame, rank] * lines_per_reference << neighbour_bits) + np.arange(len(frame))
    packed = packed.ravel()
    packed.sort()
    lines = packed >> neighbour_bits
    is_first_vote = np.concatenate([[True], lines[1:] != lines[:-1]])
    weights = 1 + 1 / (1 + rank)  # A nearer neighbour has a larger vote.
    packed &= (1 << neighbour_bits) - 1
    votes = np.bincount(is_first_vote.cumsum(), weights.take(packed))[1:]
    lines = lines.compress(is_first_vote)
    winners: list[VotedLine] = []
    while len(winners) < count and votes[best := votes.argmax()] > 0:
        reference, line = divmod(int(lines[best]), lines_per_reference)
        winners.append(VotedLine(reference, float(SPEEDS[line // width]), line % width + lowest))
        begin, end = lines.searchsorted([reference * lines_per_reference, (reference + 1) * lines_per_reference])
        votes[begin:end] = 0
    return winners
