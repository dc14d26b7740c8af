"""The properties of a file that make decoders disagree about its audio, or that lose some of it."""

import enum
import re
from collections.abc import Mapping

from afbench.audio import ffmpeg_io
from afbench.common.errors import note, plural
from afbench.common.files import PathLike
from afbench.common.notes import summarise_with_file
from afbench.common.processes import ProgramFailed, run

# Four sync bytes, one packet apart, in any of the three packet sizes; or the start of an MPEG program stream.
_MPEG_STREAM = re.compile(rb"(?:G.{187}){3}G|(?:G.{191}){3}G|(?:G.{203}){3}G|\A\0\0\x01\xba", re.DOTALL)
_PROBE_TO_THE_END = {"probesize": 10**15, "analyzeduration": 10**15, "fflags": "+nobuffer"}


class Irregularity(enum.Flag):
    """What sets a file apart from one undamaged mono or stereo track in a constant format."""

    NONE = 0
    SEVERAL_TRACKS = enum.auto()
    CHANGING_FORMAT = enum.auto()
    MANY_CHANNELS = enum.auto()
    OPPOSITE_CHANNELS = enum.auto()
    UNDECODABLE_PARTS = enum.auto()


# With these, what a program hears depends on its own choice of track, resampler or downmix.
AMBIGUOUS = ~Irregularity.UNDECODABLE_PARTS
_LOSSES = {
    Irregularity.SEVERAL_TRACKS: (
        "Only the first audio track is used of {count} with several: {files}. "
        "To use another, extract it, as in 'ffmpeg -i FILE -map 0:a:1 second.flac'."
    ),
    Irregularity.UNDECODABLE_PARTS: (
        "Parts of {count} cannot be decoded and are left out: {files}. "
        "If a file changes its codec or joins several recordings, split it there; if it is damaged, replace it."
    ),
}


def note_lost_audio(found: Mapping[str, Irregularity]) -> None:
    """Warn of the files, given by name, of which some audio is not used."""
    for irregularity, message in _LOSSES.items():
        if files := [file for file, own in found.items() if irregularity in own]:
            note(message.format(count=plural(len(files), "file"), files=summarise_with_file(files)))


def diagnose(path: PathLike, *, quick: bool) -> Irregularity:
    """Find out why a file that FFmpeg can decode failed a strict decode."""
    found = Irregularity.SEVERAL_TRACKS if _has_second_track(path) else Irregularity.NONE
    # The incomplete packet at the end of a capture is discarded, so that it does not count as damage.
    if _succeeds(ffmpeg_io.from_file(path, reinit_filter=0, fflags="+discardcorrupt"), quick, xerror=None):
        return found
    if not _succeeds(ffmpeg_io.from_file(path, reinit_filter=0), quick):
        found |= Irregularity.CHANGING_FORMAT
    if not _succeeds(ffmpeg_io.from_file(path, fflags="+discardcorrupt"), quick, xerror=None):
        found |= Irregularity.UNDECODABLE_PARTS
    return found


def has_late_track(path: PathLike) -> bool:
    """Check an MPEG stream for a second audio track, which can begin long after the part that FFmpeg probes."""
    return _is_mpeg_stream(path) and _has_second_track(path)


def _is_mpeg_stream(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return bool(_MPEG_STREAM.search(file.read(1024)))


def _has_second_track(path: PathLike) -> bool:
    """Select the second track, which fails if there is none, and deselect it, since it need not be readable."""
    source = ffmpeg_io.from_file(path, "a:0", **(_PROBE_TO_THE_END if _is_mpeg_stream(path) else {}))
    arguments = ffmpeg_io.arguments(source.output("pipe:1", format="null", c="copy", t=0), quick=True)
    return _runs([*arguments[:-1], "-map", "0:a:1", "-map", "-0:a:1", arguments[-1]])


def _succeeds(source: ffmpeg_io.Node, quick: bool, **options: object) -> bool:
    return _runs(ffmpeg_io.arguments(source.output("pipe:1", format="null", **options), quick=quick))


def _runs(arguments: list[str]) -> bool:
    try:
        run(arguments)
    except ProgramFailed as failure:
        if failure.interrupted:
            raise
        return False
    return True
