"""The header of a truth table: how it is told from a matcher's output, and what each of its columns means."""

import csv
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afbench.common.errors import AfbenchError, first_few, note
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.tables.reader import DECLARED_DELIMITER, DELIMITERS, HEADER_WITHIN, Schema, header_key, read_table
from afbench.tables.table import Table, number_in
from afbench.tables.text import read_text

QUERY, REFERENCE = "query_path", "reference_path"
# `recordings` is the truth as SD-RR or pfann writes it, and `baf` as BAF does. An `unclear` table could be either.
TableKind = Literal["recordings", "baf", "matches", "unclear"]

_LARGEST_TABLE = 1 << 28  # bytes
_FILE_COLUMNS = {  # where a table has several, the first is read
    QUERY: (QUERY, "query", "query_file", "query_id"),
    REFERENCE: (REFERENCE, "answer", "reference", "reference_file", "reference_id"),
}
_TIME_COLUMNS = {
    "reference_begin": ("reference_begin", "reference_start", "ref_begin", "ref_start", "time"),
    "reference_end": ("reference_end", "reference_stop", "ref_end"),
    "query_begin": ("query_begin", "query_start"),
    "query_end": ("query_end", "query_stop"),
    "query_duration": ("query_duration", "query_length"),
    "duration": ("duration", "length"),
}
_SECONDS = ("_seconds", "", "_s", "_sec", "_secs", "_time")
_SPELLINGS = {
    **{meaning: [name + unit for name in names for unit in _SECONDS] for meaning, names in _TIME_COLUMNS.items()},
    "tempo": ["tempo"],
    "speed": ["speed"],
    "pitch": ["pitch", "pitch_cents"],
    "x_tag": ["x_tag"],
}
_SCORES = {"score", "confidence", "rank", "candidaterank", "distance", "similarity"}
_ANNOTATORS = {"xtag", "annotator", "annotators"}

# A column that is not read could move the annotation if its name has one of the first words, and none beyond the three
# sets. So `start_ms` and `time_stretch` could, while `upload_time` and `sample_rate` are only named in a note.
_WORDS_OF_PLACE = {"begin", "start", "end", "stop", "offset", "onset", "position", "time", "duration", "length"}
_WORDS_OF_PLACE |= {
    "from",
    "to",
    "delay",
    "lag",
    "tempo",
    "speed",
    "stretch",
    "pitch",
    "semitones",
    "cents",
    "playback",
    "dur",
    "len",
    "pos",
}
_OTHER_UNITS = {"ms", "msec", "millis", "milliseconds", "sample", "samples", "frame", "frames", "min", "minutes"}
_QUALIFIERS = {"query", "q", "recording", "clip", "segment", "excerpt", "match", "music", "reference", "ref", "r"}
_QUALIFIERS |= {"answer", "song", "track", "in", "of", "s", "sec", "secs", "seconds", "factor", "ratio", "rate"}
_QUALIFIERS |= {"percent", "pct", "shift", "change", "scale", "t", "audio", "file", "timestamp", "stamp"}
_WORD = re.compile("|".join(sorted(_WORDS_OF_PLACE | _OTHER_UNITS | _QUALIFIERS, key=len, reverse=True)))
_LENGTH_OF_THE_REFERENCE = re.compile(r"(reference|ref|answer|song|track)(duration|length)")
_FLAG = re.compile(
    r"(is|has)?(negative|positive|match|matched|nomatch|label|type|kind|correct|valid|present|ignored?|skip"
    r"|excluded?|included?|(in|outof)(db|database|catalog|catalogue|index|references?|ref))"
)
_FLAG_THAT_REJECTS = re.compile("negative|nomatch|ignore|skip|exclude|outof")  # in which "yes" rejects the row
_FLAG_THAT_CLASSIFIES = re.compile("label|type|kind")
_YES, _NO = {"1", "1.0", "true", "yes", "y", "t", "x"}, {"0", "0.0", "false", "no", "n", "f", "-1"}
_POSITIVE, _NEGATIVE = {"positive", "pos", "match"}, {"negative", "neg", "no_match", "no match", "nomatch"}
# These place SD-RR's query in the long recording that it was cut from, and that recording against the playback.
_SD_RR_RECORDING_COLUMNS = (
    "recording_query_start_seconds",
    "playback_to_recording_intercept_seconds",
    "playback_to_recording_scale",
)
WHAT_IS_READ = "reference_begin, reference_end, query_begin and query_end in seconds, tempo, speed, and pitch in cents"


class _TruthSchema(Schema):
    def recognise(self, header: Iterable[str]) -> list[str]:
        """Our names for the two columns of files. Any other keeps its own, with a mark added if that is taken."""
        cells = [cell.strip() for cell in header]
        keys = list(map(header_key, cells))
        names = [""] * len(cells)
        for column, spellings in _FILE_COLUMNS.items():
            if found := next((key for key in map(header_key, spellings) if key in keys), None):
                names = [column if key == found else name for key, name in zip(keys, names, strict=True)]
        for at, cell in enumerate(cells):
            while cell and not names[at]:
                names[at], cell = "" if cell in names else cell, cell + "'"
        return names


_TRUTH = _TruthSchema("truth table", required=(QUERY, REFERENCE))


@dataclass(frozen=True)
class TruthTable:
    """A truth table's rows.

    Attributes:
        headings: The table's own name for each column that is read, by its meaning.
        unread_places: The columns that are not read, although their names suggest a time, a tempo or a pitch.
    """

    rows: Table
    headings: dict[str, str]
    unread_places: tuple[str, ...] = ()

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.headings

    @property
    def other_references(self) -> list[str]:
        """The columns that name the reference too, beside the one that is read."""
        keys = set(map(header_key, _FILE_COLUMNS[REFERENCE]))
        return [name for name in self.rows.columns if name != REFERENCE and header_key(name) in keys]

    @property
    def is_self_sufficient(self) -> bool:
        """Check for SD-RR's or pfann's column of reference times, with which a row needs no other column."""
        return header_key(self.headings.get("reference_begin", "")) in ("referencebeginseconds", "time")

    def without(self, *meanings: str) -> "TruthTable":
        """Return the table with the columns that have these meanings left unread."""
        return replace(self, headings={key: name for key, name in self.headings.items() if key not in meanings})

    def only(self, rows: NDArray[np.bool_]) -> "TruthTable":
        return replace(self, rows=self.rows.only(rows))

    def numbers(self, meaning: str) -> NDArray[np.float64]:
        """NaN where a cell is blank, or there is no such column."""
        if meaning not in self:
            return np.full(len(self.rows), np.nan)
        return self.rows.numbers(self.headings[meaning], time=meaning in _TIME_COLUMNS, optional=True)

    def refuse(self, rows: NDArray[np.bool_], meaning: str, problem: str) -> None:
        """Stop at the first of `rows`, if there is one, quoting its cell."""
        self.rows.refuse(rows, problem, self.headings.get(meaning))


def kind_of_table(path: PathLike) -> TableKind:
    """What a file holds, by its header. Whatever has no header that a truth table could have is `matches`."""
    keys = set(map(header_key, _header_of(path)))
    could_be_matches = keys & {"query", "queryid"} and keys & {"reference", "referenceid"}
    has_files = keys & {"querypath", "query"} and keys & {"referencepath", "answer"}
    if (
        "referencebeginseconds" in keys
        and has_files
        and (keys >= {"querypath", "referencepath"} or not could_be_matches)
    ):
        return "recordings"
    if not keys or "score" in keys:
        return "matches"
    if "referencebeginseconds" in keys or ("answer" in keys and not keys.isdisjoint({"time", "timeseconds"})):
        return "recordings"
    if keys & _ANNOTATORS:
        return "baf"
    if keys & _SCORES:
        return "matches"
    has_times = any(header_key(name) in keys for meaning in _TIME_COLUMNS for name in _SPELLINGS[meaning])
    return "recordings" if has_times and not could_be_matches else "unclear"


def has_header_of_matches(path: PathLike) -> bool:
    """Whether a table names its ids as a matches file does, and has no tempo as annotations do."""
    keys = set(map(header_key, _header_of(path)))
    return keys >= {"queryid", "referenceid"} and keys.isdisjoint({"tempo", "speed", "querypath"})


def _header_of(path: PathLike) -> list[str]:
    if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_TABLE:
        return []
    lines = [line[:10_000] for line in read_text(path, quietly=True)[:1_000_000].split("\n") if line]
    delimiters = DELIMITERS
    for line in lines[:HEADER_WITHIN]:
        if declared := DECLARED_DELIMITER.fullmatch(line):
            delimiters = declared[1] + delimiters
        for delimiter in delimiters if "query" in line.lower() else "":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if {QUERY, REFERENCE} <= set(_TRUTH.recognise(cells)):
                return cells
    return []


def read_truth_table(path: PathLike) -> TruthTable:
    """Read a truth table, and name each column that is not read in a note or an error."""
    table = read_table(path, _TRUTH)
    headings = _meanings(table)
    others = [name for name in table.columns if name not in (QUERY, REFERENCE, *headings.values())]
    is_filled = np.any([table.columns[name].where(bool) for name in (QUERY, REFERENCE, *headings.values())], axis=0)
    truth = TruthTable(table.only(is_filled), headings)
    if not len(truth.rows):
        raise AfbenchError(f"{table.name} has no rows; add one for each recording.")
    for name in others:
        _refuse_if_meaningful(truth, name)
    if unused := [repr(name[:40]) for name in others if not _repeats_a_column(truth, name)]:
        note(f"{table.name}: not using {first_few(unused, 20)}. Besides the files, it can give {WHAT_IS_READ}.")
    return replace(truth, unread_places=tuple(name for name in others if _gives_a_place(truth, name)))


def _meanings(table: Table) -> dict[str, str]:
    headings = {}
    for meaning, spellings in _SPELLINGS.items():
        keys = dict.fromkeys(map(header_key, spellings))
        found = [name for key in keys for name in table.columns if header_key(name) == key]
        if found:
            headings[meaning] = found[0]
        for twin in found[1:]:
            _check_twin(table, meaning, found[0], twin)
    return headings


def _check_twin(table: Table, meaning: str, heading: str, twin: str) -> None:
    """Report the rows in which `twin`, a second column with the same meaning as `heading`, has another value."""
    if header_key(twin) == "time" and header_key(heading) != "time":  # it may be the time of day
        return
    differs = np.asarray(table.text(twin)) != np.asarray(table.text(heading))
    differs &= lenient_numbers(table, twin) != lenient_numbers(table, heading)
    problem = f"{heading} and {twin} both give the {meaning}, and differ"
    names_its_unit = header_key(heading) in ("referencebeginseconds", "querydurationseconds")
    if not names_its_unit or header_key(twin) == header_key(heading):
        table.refuse(differs, f"{problem}; remove one.")
    elif differs.any():  # the twin may be rounded, or count samples
        note(f"{table.place(differs)}: {problem}; {heading} is read.")


def lenient_numbers(table: Table, column: str) -> NDArray[np.float64]:
    """Return a column as numbers, with NaN for a blank cell and infinity for a cell that holds other text."""
    cells = table.columns[column]
    numbers = [number_in(cell.replace(",", "."), time=True, optional=True) for cell in cells.values]
    return np.array(numbers, dtype=np.float64)[cells.codes]


def _repeats_a_column(truth: TruthTable, name: str) -> bool:
    """Whether a column says nothing new: SD-RR's ids are its files' names, and BAF's `x_tag` counts its annotators."""
    from_file = {"queryid": QUERY, "referenceid": REFERENCE}.get(header_key(name))
    if from_file:
        pairs = zip(truth.rows.text(name), truth.rows.text(from_file), strict=True)
        return all(id_of(one) == id_of(file) for one, file in pairs)
    return header_key(name) == "annotators" and "x_tag" in truth


def _refuse_if_meaningful(truth: TruthTable, name: str) -> None:
    """Stop if leaving out the column `name` could change what the rows say."""
    table, key = truth.rows, header_key(name)
    cells = table.columns[name]
    if key in ("score", "rank", "candidaterank") and "referencebeginseconds" not in map(header_key, table.columns):
        problem = "as in a matcher's output. If this is the truth, remove that column."
        harmless = ("", "1") if key != "score" and truth.is_self_sufficient else ("",)
        table.refuse(cells.where(lambda cell: cell not in harmless), problem, name)
    elif key == "annotator" and "x_tag" not in truth:
        annotators = pd.Series(cells.codes).groupby(table.text(QUERY).codes).transform("first").to_numpy()
        problem = "the second for this query, whose music would count twice. Keep one, or use cross_annotations.csv."
        table.refuse(cells.codes != annotators, problem, name)
    elif key in ("agreement", "agreed"):
        is_disputed = cells.where(lambda cell: cell.lower() in {"majority", "single", *_NO})
        problem = "which is not read. If it is BAF's x_tag, call it that; else remove it."
        table.refuse(is_disputed if truth.is_self_sufficient else cells.where(bool), problem, name)
    elif _FLAG.fullmatch(key):
        problem = "which is not read. Leave a negative's reference blank, delete unwanted rows, and remove this column."
        table.refuse(_contradicting_flags(table, name), problem, name)


def _contradicting_flags(table: Table, name: str) -> NDArray[np.bool_]:
    """Find the rows in which a column such as `is_negative` or `valid` says anything but that the reference is true."""
    key, cells = header_key(name), table.columns[name]
    flags = _YES | _NO | _POSITIVE | _NEGATIVE
    if _FLAG_THAT_CLASSIFIES.search(key) and any(cell.isdigit() and cell not in flags for cell in cells.values):
        return np.zeros(len(table), dtype=bool)  # these are class numbers, of which 0 is as good as any
    confirming = _POSITIVE | (_NO if _FLAG_THAT_REJECTS.search(key) else _YES)
    is_confirmed = cells.where(lambda cell: cell.lower() in confirming) & table.columns[REFERENCE].where(bool)
    return cells.where(lambda cell: cell.lower() in flags) & ~is_confirmed


def words_in(heading: str) -> list[str]:
    """Split a heading such as `queryStartMs`, `query_start_ms` or `qstart` into lower-case words."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)]
    if len(words) == 1 and "".join(parts := _WORD.findall(words[0])) == words[0]:
        return parts
    return words


def _gives_a_place(truth: TruthTable, name: str) -> bool:
    if header_key(name) in map(header_key, _SD_RR_RECORDING_COLUMNS):
        return False
    words = words_in(name)
    if _WORDS_OF_PLACE.isdisjoint(words) or not set(words) <= _WORDS_OF_PLACE | _OTHER_UNITS | _QUALIFIERS:
        return False
    without_unit = "".join(word for word in words if word not in _OTHER_UNITS)
    is_also_in_seconds = any(without_unit in map(header_key, _SPELLINGS[meaning]) for meaning in truth.headings)
    return not is_also_in_seconds and not _LENGTH_OF_THE_REFERENCE.match(without_unit)
