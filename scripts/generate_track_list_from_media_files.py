#!/usr/bin/env python3
"""The toolkit's name for `afbench tracks`."""

import sys

from afbench.cli import main

main(["tracks", *sys.argv[1:]])
