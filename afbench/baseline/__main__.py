"""Run the baseline matcher on a list of audio files. `afbench match` starts this program to run that matcher.

Without --output, the files are indexed as references. With --output, they are looked up as queries.
"""

import argparse
import logging
import sys
from pathlib import Path

from afbench.baseline.run import answer_queries, index_references
from afbench.common.errors import AfbenchError
from afbench.common.files import paths_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("index", type=Path)
parser.add_argument("list", type=Path)
parser.add_argument("threads", type=int)
parser.add_argument("--output")
parser.add_argument("--scheduler")
parser.add_argument("--weak-answers", action="store_true")
options = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(message)s")
paths = paths_in(options.list)
try:
    if options.output:
        answer_queries(
            paths, options.index, options.output, options.threads, options.scheduler, weak_answers=options.weak_answers
        )
    else:
        index_references(paths, options.index, options.threads, options.scheduler)
except AfbenchError as error:
    sys.exit(str(error))
