#!/usr/bin/env python3
"""The toolkit's name for `afbench tracks-fma`."""

import sys

from afbench.cli import main

main(["tracks-fma", *sys.argv[1:]])
