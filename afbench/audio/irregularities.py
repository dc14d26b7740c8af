"""Detect properties of a file that make decoders disagree about its audio, or that cause some audio to be lost.

Such a property is called an irregularity. One example is a file with several audio streams, such as a video in two
languages. Messages and names in this module call these streams "audio tracks", as media players do.

A file is first decoded strictly, which means that FFmpeg is told to fail on anything unusual. If FFmpeg does fail,
`diagnose` finds the reason.
"""

import enum
import re
from collections.abc import Mapping

from afbench.audio import ffmpeg_io
from afbench.common.errors import note, plural
from afbench.common.files import PathLike
from afbench.common.notes import summarise_with_file
from afbench.common.processes import ProgramFailed, run

# An MPEG transport stream is recognised by four sync bytes ("G") that are one packet apart, for any of the three packet
# sizes. An MPEG program stream is recognised by its start code.
_MPEG_STREAM = re.compile(rb"(?:G.{187}){3}G|(?:G.{191}){3}G|(?:G.{203}){3}G|\A\0\0\x01\xba", re.DOTALL)
_PROBE_TO_THE_END = {"probesize": 10**15, "analyzeduration": 10**15, "fflags": "+nobuffer"}


class Irregularity(enum.Flag):
    """A set of ways in which a file differs from one intact mono or stereo audio stream with a constant format."""

    NONE = 0
    SEVERAL_TRACKS = enum.auto()
    CHANGING_FORMAT = enum.auto()
    MANY_CHANNELS = enum.auto()
    OPPOSITE_CHANNELS = enum.auto()
    UNDECODABLE_PARTS = enum.auto()


# A file is *ambiguous* if it has any irregularity other than undecodable parts. Two programs may read different audio
# from such a file, because each program makes its own choice of stream, resampler and downmix.
AMBIGUOUS = ~Irregularity.UNDECODABLE_PARTS
_LOST_AUDIO_WARNINGS = {
    Irregularity.SEVERAL_TRACKS: (
        "Only the first audio track is used in {count} with several audio tracks: {files}. "
        "To use another, extract it, as in 'ffmpeg -i FILE -map 0:a:1 second.flac'."
    ),
    Irregularity.UNDECODABLE_PARTS: (
        "Parts of {count} cannot be decoded and are left out: {files}. "
        "If a file changes codec part-way or was joined from several recordings, split it at those points. "
        "If it is corrupt, replace it."
    ),
}


def note_lost_audio(irregularities_by_file: Mapping[str, Irregularity]) -> None:
    """Warn the user about the files in which some of the audio is not used."""
    for irregularity, message in _LOST_AUDIO_WARNINGS.items():
        files = [file for file, irregularities in irregularities_by_file.items() if irregularity in irregularities]
        if files:
            note(message.format(count=plural(len(files), "file"), files=summarise_with_file(files)))


def diagnose(path: PathLike, *, quick: bool) -> Irregularity:
    """Return the irregularities that made strict decoding fail, for a file that FFmpeg can otherwise decode.

    If `quick` is true, the file is decoded with the build of FFmpeg that starts fastest.
    """
    irregularities = Irregularity.SEVERAL_TRACKS if _has_second_track(path) else Irregularity.NONE
    # `discardcorrupt` drops the incomplete packet at the end of a captured broadcast, so that the packet does not count
    # as corruption.
    if _decodes(ffmpeg_io.from_file(path, reinit_filter=0, fflags="+discardcorrupt"), quick, xerror=None):
        return irregularities
    if not _decodes(ffmpeg_io.from_file(path, reinit_filter=0), quick):
        irregularities |= Irregularity.CHANGING_FORMAT
    if not _decodes(ffmpeg_io.from_file(path, fflags="+discardcorrupt"), quick, xerror=None):
        irregularities |= Irregularity.UNDECODABLE_PARTS
    return irregularities


def has_late_track(path: PathLike) -> bool:
    """Return whether a file is an MPEG transport stream or program stream that has a second audio track.

    FFmpeg normally looks for audio tracks only near the start of a file. In these formats a second audio track can
    begin much later, so strict decoding can miss it.
    """
    return _is_mpeg_stream(path) and _has_second_track(path)


def _is_mpeg_stream(path: PathLike) -> bool:
    """Return whether a file starts like an MPEG transport stream or program stream."""
    with open(path, "rb") as file:
        return bool(_MPEG_STREAM.search(file.read(1024)))


def _has_second_track(path: PathLike) -> bool:
    """Return whether a file has a second audio track.

    The FFmpeg command selects the second track, which fails if there is none. It then deselects that track again, so
    that the check also works for a track that FFmpeg cannot read.
    """
    probe_options = _PROBE_TO_THE_END if _is_mpeg_stream(path) else {}
    source = ffmpeg_io.from_file(path, "a:0", **probe_options)
    arguments = ffmpeg_io.arguments(source.output("pipe:1", format="null", c="copy", t=0), quick=True)
    return _command_succeeds([*arguments[:-1], "-map", "0:a:1", "-map", "-0:a:1", arguments[-1]])


def _decodes(source: ffmpeg_io.Node, quick: bool, **options: object) -> bool:
    """Return whether FFmpeg can decode all of `source` with the output options `options`."""
    return _command_succeeds(ffmpeg_io.arguments(source.output("pipe:1", format="null", **options), quick=quick))


def _command_succeeds(arguments: list[str]) -> bool:
    """Run a command and return whether it succeeded. If it stalls or is killed, raise `ProgramFailed` instead."""
    try:
        run(arguments)
    except ProgramFailed as failure:
        if failure.interrupted:
            raise
        return False
    return True
