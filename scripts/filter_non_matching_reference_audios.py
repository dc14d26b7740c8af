#!/usr/bin/env python3
"""The toolkit's name for `afbench filter`."""

import sys

from afbench.cli import main

main(["filter", *sys.argv[1:]])
