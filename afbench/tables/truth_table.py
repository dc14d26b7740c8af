"""Recognise and read truth tables.

A truth table is a CSV file with the ground truth of an external dataset, which is one that afbench did not generate.
Each row names a query file and the reference that is played in that query. Three published layouts are recognised
automatically. They are those of SD-RR (a dataset of phone recordings), BAF (a dataset of TV broadcasts) and pfann (a
neural matcher that comes with a query generator).

This module uses a file's header to tell a truth table from a matcher's output, and to work out what each column means.
Ignoring a column could make the ground truth wrong, so unused columns are reported in a warning or an error. Headings
are compared in lower case and without punctuation, so `query_id` appears in the code as `queryid`.
"""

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
from afbench.tables.tag_column import tag_headings
from afbench.tables.text import read_text

QUERY, REFERENCE = "query_path", "reference_path"
# These are the kinds of table. `baf` is a truth table that has BAF's columns about the people who annotated each row,
# and `recordings` is any other truth table, such as SD-RR's or pfann's. `matches` is a matcher's output. An `unclear`
# table could be either a truth table or a matcher's output.
TableKind = Literal["recordings", "baf", "matches", "unclear"]

# A file with more bytes than this is assumed not to be a truth table, and its header is not inspected.
_LARGEST_TABLE = 1 << 28
# These are the accepted headings for the query column and for the reference column. If a table has several headings for
# the same column, the one that is listed first here is used.
_FILE_COLUMNS = {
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
_SECONDS_SUFFIXES = ("_seconds", "", "_s", "_sec", "_secs", "_time")
# This maps each of afbench's standard column names to its accepted headings, in order of preference. In BAF, `x_tag`
# says how many annotators agreed on a row.
_SPELLINGS = {
    **{
        meaning: [name + unit for name in names for unit in _SECONDS_SUFFIXES]
        for meaning, names in _TIME_COLUMNS.items()
    },
    "tempo": ["tempo"],
    "speed": ["speed"],
    "pitch": ["pitch", "pitch_cents"],
    "x_tag": ["x_tag"],
}
_SCORES = {"score", "confidence", "rank", "candidaterank", "distance", "similarity"}
_ANNOTATORS = {"xtag", "annotator", "annotators"}

# An unused column may hold a time, tempo or pitch that should have changed the annotation. Such a column is detected by
# its heading, which must contain a word from `_POSITION_WORDS`. Any other words in the heading must come from
# `_POSITION_WORDS`, `_OTHER_UNITS` or `_QUALIFIERS`. For example, `start_ms` and `time_stretch` are detected.
# `upload_time` is not, because `upload` is in none of the sets.
_POSITION_WORDS = {"begin", "start", "end", "stop", "offset", "onset", "position", "time", "duration", "length"}
_POSITION_WORDS |= {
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
_WORD = re.compile("|".join(sorted(_POSITION_WORDS | _OTHER_UNITS | _QUALIFIERS, key=len, reverse=True)))
_LENGTH_OF_THE_REFERENCE = re.compile(r"(reference|ref|answer|song|track)(duration|length)")
# This matches the headings of yes/no columns, such as `is_negative` or `valid`, that could say that a row's query does
# not really contain its reference.
_FLAG = re.compile(
    r"(is|has)?(negative|positive|match|matched|nomatch|label|type|kind|correct|valid|present|ignored?|skip"
    r"|excluded?|included?|(in|outof)(db|database|catalog|catalogue|index|references?|ref))"
)
# If a yes/no column's heading contains one of these words, "yes" means that the row should not become an annotation.
_FLAG_THAT_REJECTS = re.compile("negative|nomatch|ignore|skip|exclude|outof")
_FLAG_THAT_CLASSIFIES = re.compile("label|type|kind")
_YES, _NO = {"1", "1.0", "true", "yes", "y", "t", "x"}, {"0", "0.0", "false", "no", "n", "f", "-1"}
_POSITIVE, _NEGATIVE = {"positive", "pos", "match"}, {"negative", "neg", "no_match", "no match", "nomatch"}
# SD-RR's queries were cut from long recordings. These columns say where each query was cut, and how the long recording
# lines up with the audio that was played. They do not affect the annotation.
_SD_RR_RECORDING_COLUMNS = (
    "recording_query_start_seconds",
    "playback_to_recording_intercept_seconds",
    "playback_to_recording_scale",
)
READABLE_COLUMNS = (
    "reference_begin, reference_end, query_begin and query_end in seconds, tempo, speed, and pitch in cents"
)


class _TruthSchema(Schema):
    """A schema that identifies a truth table's query and reference columns, and keeps all other columns."""

    def recognise(self, header: Iterable[str]) -> list[str]:
        """Return the standard names for the query and reference columns, and the original heading for the others.

        Apostrophes are appended to a duplicate heading to make it unique.
        """
        cells = [cell.strip() for cell in header]
        keys = list(map(header_key, cells))
        names = [""] * len(cells)
        for column, spellings in _FILE_COLUMNS.items():
            if chosen_key := next((key for key in map(header_key, spellings) if key in keys), None):
                names = [column if key == chosen_key else name for key, name in zip(keys, names, strict=True)]
        for index, cell in enumerate(cells):
            if cell and not names[index]:
                while cell in names:
                    cell += "'"
                names[index] = cell
        return names


_TRUTH = _TruthSchema("truth table", required=(QUERY, REFERENCE))


@dataclass(frozen=True)
class TruthTable:
    """The rows of a truth table, with the standard name of each column that is used.

    afbench identifies each column by a standard name, such as `query_begin`, even if the file has another heading, such
    as `query_start`. Arguments called `meaning` take a standard name.

    Attributes:
        rows: All the columns of the file, as text.
        headings: A mapping from each standard name to the column's heading in the file.
        unread_position_columns: The unused columns whose headings suggest a time, a tempo or a pitch.
    """

    rows: Table
    headings: dict[str, str]
    unread_position_columns: tuple[str, ...] = ()

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.headings

    @property
    def other_reference_columns(self) -> list[str]:
        """List the additional columns that also identify the reference, apart from the one that is used."""
        keys = set(map(header_key, _FILE_COLUMNS[REFERENCE]))
        return [name for name in self.rows.columns if name != REFERENCE and header_key(name) in keys]

    @property
    def is_self_sufficient(self) -> bool:
        """Check whether the table's column of reference start times is enough to build the annotations.

        This is true of the columns that SD-RR and pfann use: `reference_begin_seconds` and `time`. In those datasets, a
        whole query is one excerpt, so its start in the reference is the only time that is needed.
        """
        return header_key(self.headings.get("reference_begin", "")) in ("referencebeginseconds", "time")

    def without(self, *meanings: str) -> "TruthTable":
        """Return a copy of the table in which the columns with these standard names are no longer used."""
        return replace(self, headings={key: name for key, name in self.headings.items() if key not in meanings})

    def only(self, rows: NDArray[np.bool_]) -> "TruthTable":
        """Return a table that contains only the rows selected by the mask `rows`."""
        return replace(self, rows=self.rows.only(rows))

    def numbers(self, meaning: str) -> NDArray[np.float64]:
        """Parse the column with this standard name as numbers, with NaN for blank cells or a missing column."""
        if meaning not in self:
            return np.full(len(self.rows), np.nan)
        return self.rows.numbers(self.headings[meaning], time=meaning in _TIME_COLUMNS, optional=True)

    def refuse(self, rows: NDArray[np.bool_], meaning: str, problem: str) -> None:
        """Raise an error about the first row selected by the mask `rows`, if any.

        The error quotes that row's cell in the column whose standard name is `meaning`.
        """
        self.rows.refuse(rows, problem, self.headings.get(meaning))


def kind_of_table(path: PathLike) -> TableKind:
    """Classify a file by its header. If no header with a query and a reference column is found, return `matches`."""
    keys = set(map(header_key, _header_of(path)))
    could_be_matches = keys & {"query", "queryid"} and keys & {"reference", "referenceid"}
    has_files = keys & {"querypath", "query"} and keys & {"referencepath", "answer"}
    has_path_columns = keys >= {"querypath", "referencepath"}
    if "referencebeginseconds" in keys and has_files and (has_path_columns or not could_be_matches):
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
    """Check whether a table has the id columns of a matches file, and no column that suggests ground truth."""
    keys = set(map(header_key, _header_of(path)))
    return keys >= {"queryid", "referenceid"} and keys.isdisjoint({"tempo", "speed", "querypath"})


def _header_of(path: PathLike) -> list[str]:
    """Return the cells of the first line that names both a query and a reference column, or an empty list."""
    if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_TABLE:
        return []
    lines = [line[:10_000] for line in read_text(path, quietly=True)[:1_000_000].split("\n") if line]
    delimiters = DELIMITERS
    for line in lines[:HEADER_WITHIN]:
        if declared := DECLARED_DELIMITER.fullmatch(line):
            delimiters = declared[1] + delimiters
        if "query" not in line.lower():
            continue
        for delimiter in delimiters:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if {QUERY, REFERENCE} <= set(_TRUTH.recognise(cells)):
                return cells
    return []


def read_truth_table(path: PathLike) -> TruthTable:
    """Read a truth table, and report its unused columns in a warning, or in an error if ignoring them is unsafe."""
    table = read_table(path, _TRUTH)
    headings = _meanings(table)
    read_columns = (QUERY, REFERENCE, *headings.values(), *tag_headings(table))
    unread_columns = [name for name in table.columns if name not in read_columns]
    is_filled = np.any([table.columns[name].where(bool) for name in (QUERY, REFERENCE, *headings.values())], axis=0)
    truth = TruthTable(table.only(is_filled), headings)
    if not len(truth.rows):
        raise AfbenchError(f"{table.name} has no rows; add one for each recording.")
    for name in unread_columns:
        _refuse_if_meaningful(truth, name)
    if unused := [repr(name[:40]) for name in unread_columns if not _repeats_a_column(truth, name)]:
        note(
            f"{table.name}: not using {first_few(unused, 20)}. Besides the query and reference columns, "
            f"afbench reads {READABLE_COLUMNS}. It also keeps a column called tags."
        )
    return replace(
        truth, unread_position_columns=tuple(name for name in unread_columns if _may_affect_position(truth, name))
    )


def _meanings(table: Table) -> dict[str, str]:
    """Map each standard name, such as `query_begin`, to the heading of the table's column that provides it."""
    headings = {}
    for meaning, spellings in _SPELLINGS.items():
        keys = dict.fromkeys(map(header_key, spellings))
        candidates = [name for key in keys for name in table.columns if header_key(name) == key]
        if candidates:
            headings[meaning] = candidates[0]
        for duplicate in candidates[1:]:
            _check_duplicate(table, meaning, candidates[0], duplicate)
    return headings


def _check_duplicate(table: Table, meaning: str, heading: str, duplicate: str) -> None:
    """Raise an error or log a warning if the columns `heading` and `duplicate` disagree. Both stand for `meaning`."""
    # A second column that is just called `time` may hold the time of day.
    if header_key(duplicate) == "time" and header_key(heading) != "time":
        return
    differs = np.asarray(table.text(duplicate)) != np.asarray(table.text(heading))
    differs &= lenient_numbers(table, duplicate) != lenient_numbers(table, heading)
    problem = f"{heading} and {duplicate} both give the {meaning}, and differ"
    heading_has_unit = header_key(heading) in ("referencebeginseconds", "querydurationseconds")
    if not heading_has_unit or header_key(duplicate) == header_key(heading):
        table.refuse(differs, f"{problem}; remove one.")
    elif differs.any():
        # The duplicate may be rounded or measured in samples, so the column that is known to be in seconds is used.
        note(f"{table.place(differs)}: {problem}; {heading} is read.")


def lenient_numbers(table: Table, column: str) -> NDArray[np.float64]:
    """Return a column as numbers, with NaN for a blank cell and infinity for a cell that holds other text."""
    cells = table.columns[column]
    numbers = [number_in(cell.replace(",", "."), time=True, optional=True) for cell in cells.values]
    return np.array(numbers, dtype=np.float64)[cells.codes]


def _repeats_a_column(truth: TruthTable, name: str) -> bool:
    """Check whether an unused column only repeats information from a column that is used.

    In SD-RR, the id columns repeat the file names. In BAF, `x_tag` summarises the `annotators` column.
    """
    file_column = {"queryid": QUERY, "referenceid": REFERENCE}.get(header_key(name))
    if file_column:
        pairs = zip(truth.rows.text(name), truth.rows.text(file_column), strict=True)
        return all(id_of(cell) == id_of(file) for cell, file in pairs)
    return header_key(name) == "annotators" and "x_tag" in truth


def _refuse_if_meaningful(truth: TruthTable, name: str) -> None:
    """Raise an error if ignoring the column `name` could change the ground truth that the rows describe."""
    table, key = truth.rows, header_key(name)
    cells = table.columns[name]
    if key in ("score", "rank", "candidaterank") and "referencebeginseconds" not in map(header_key, table.columns):
        problem = "so the file looks like a matcher's output. If it is ground truth, remove that column."
        harmless = ("", "1") if key != "score" and truth.is_self_sufficient else ("",)
        table.refuse(cells.where(lambda cell: cell not in harmless), problem, name)
    elif key == "annotator" and "x_tag" not in truth:
        annotators = pd.Series(cells.codes).groupby(table.text(QUERY).codes).transform("first").to_numpy()
        problem = (
            "who is a second annotator of this query, so the query's music would be counted twice. "
            "Keep one annotator's rows, or use BAF's cross_annotations.csv."
        )
        table.refuse(cells.codes != annotators, problem, name)
    elif key in ("agreement", "agreed"):
        is_disputed = cells.where(lambda cell: cell.lower() in {"majority", "single", *_NO})
        problem = (
            "but afbench does not read this column. If it holds the BAF dataset's annotator agreement, rename it to "
            "x_tag. Otherwise remove the column."
        )
        table.refuse(is_disputed if truth.is_self_sufficient else cells.where(bool), problem, name)
    elif _FLAG.fullmatch(key):
        problem = (
            "but afbench does not read this column. Leave each negative's reference blank, delete any rows that "
            "should not count, and then remove this column."
        )
        table.refuse(_contradicting_flags(table, name), problem, name)


def _contradicting_flags(table: Table, name: str) -> NDArray[np.bool_]:
    """Return a mask of the rows in which a yes/no column, such as `is_negative` or `valid`, cannot be ignored.

    If a row names a reference, afbench assumes that the query contains that reference. A yes or no is therefore safe to
    ignore only if the row names a reference and the value confirms that assumption, as `valid=yes` and `is_negative=no`
    do. Cells with any other text, or none, are ignored.
    """
    key, cells = header_key(name), table.columns[name]
    flags = _YES | _NO | _POSITIVE | _NEGATIVE
    if _FLAG_THAT_CLASSIFIES.search(key) and any(cell.isdigit() and cell not in flags for cell in cells.values):
        # The column contains class numbers, so 0 is an ordinary class and does not mean "no".
        return np.zeros(len(table), dtype=bool)
    confirming = _POSITIVE | (_NO if _FLAG_THAT_REJECTS.search(key) else _YES)
    is_confirmed = cells.where(lambda cell: cell.lower() in confirming) & table.columns[REFERENCE].where(bool)
    return cells.where(lambda cell: cell.lower() in flags) & ~is_confirmed


def words_in(heading: str) -> list[str]:
    """Split a heading such as `queryStartMs`, `query_start_ms` or `qstart` into lower-case words."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)]
    if len(words) == 1 and "".join(parts := _WORD.findall(words[0])) == words[0]:
        return parts
    return words


def _may_affect_position(truth: TruthTable, name: str) -> bool:
    """Check whether an unused column's heading suggests a time, tempo or pitch that could affect the annotation.

    The result is false for a column that gives the duration of the reference. It is also false for a column such as
    `query_start_ms` if the table has the same quantity in seconds.
    """
    if header_key(name) in map(header_key, _SD_RR_RECORDING_COLUMNS):
        return False
    words = words_in(name)
    if _POSITION_WORDS.isdisjoint(words) or not set(words) <= _POSITION_WORDS | _OTHER_UNITS | _QUALIFIERS:
        return False
    without_unit = "".join(word for word in words if word not in _OTHER_UNITS)
    is_also_in_seconds = any(without_unit in map(header_key, _SPELLINGS[meaning]) for meaning in truth.headings)
    return not is_also_in_seconds and not _LENGTH_OF_THE_REFERENCE.match(without_unit)
