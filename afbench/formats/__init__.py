"""Parse the native output of other matchers (fingerprinting systems) into afbench's table of matches.

Each name in `FormatName` is a module of this package that parses one format. `reading` detects the format and calls its
parser, `progress_and_logs` removes lines that are not results, and `parsing` has helpers for the parsers. `converting`
and `labels` save the result as a matches file or a label file.

To add a format, write a module here and add its name to `FormatName`. The module must define:

- `SIGN`, a regular expression that detects the format. It must match this format's text and no other format's.
- `read(name, text)`, which yields a line number and a `Segment` for each match. A `Segment` holds the match's ids,
  times and score. `name` is the file name to use in messages.

A matcher may print file paths instead of ids, and a `Segment` may hold those paths. A path can contain any character,
including the format's delimiter, and most formats do not quote paths. The parsers therefore use the numbers on either
side of a path to find where it starts and ends.

If a format does not identify the query, its parser uses the constant `parsing.UNNAMED` as the query id. Some matchers
always list their best few candidates, even if all are poor. The parser then sets each match's `candidate_rank`,
starting from 1, and only rank 1 counts as the matcher's result.
"""

import importlib
from types import ModuleType
from typing import Literal, get_args

FormatName = Literal["pfann", "nmfp", "audfprint", "olaf", "panako", "dejavu", "mirex"]
# These formats are ordinary tables, which the CSV reader handles without a separate parser.
TableName = Literal["baf", "csv"]
Form = Literal[FormatName, TableName]
# `afbench convert` also accepts `truth`, a table of ground truth for the user's own recordings.
FormOrTruth = Literal[Form, "truth"]
FORMAT_NAMES: tuple[str, ...] = get_args(FormatName)


def format_named(name: str) -> ModuleType:
    """Import and return the module that parses the format `name`."""
    return importlib.import_module(f"{__name__}.{name}")
