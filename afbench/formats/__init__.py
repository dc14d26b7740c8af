"""Other matchers' own output. To add a format, write a module here and name it in `FormatName`.

A module has `SIGN`, a pattern that tells its format from the others, and `read(name, text)`, which yields each match as
its line number and a `Segment`. The ids may be paths. Paths in most of these formats are never quoted and may hold
anything, so the patterns anchor on the numbers around them. A format that does not name its query gives `UNNAMED`.
One that lists a query's best candidates, however poor, gives each its `candidate_rank`.
"""

import importlib
from types import ModuleType
from typing import Literal, get_args

FormatName = Literal["pfann", "nmfp", "audfprint", "olaf", "panako", "dejavu", "mirex"]
TableName = Literal["baf", "csv"]  # which the table reader takes as they are
Form = Literal[FormatName, TableName]
FormOrTruth = Literal[Form, "truth"]  # what `convert` reads
FORMAT_NAMES: tuple[str, ...] = get_args(FormatName)


def format_named(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
