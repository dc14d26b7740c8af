"""What `afbench match` runs: REFERENCE_LIST QUERY_LIST OUTPUT WORKERS."""

import logging
import sys
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.matchers.baseline.run import run_baseline

logging.basicConfig(level=logging.INFO, format="%(message)s")
references, queries = (Path(name).read_text(encoding="utf-8").split("\n")[:-1] for name in sys.argv[1:3])
try:
    run_baseline(references, queries, sys.argv[3], int(sys.argv[4]))
except AfbenchError as error:
    sys.exit(str(error))
