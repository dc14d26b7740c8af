#!/usr/bin/env python3
"""The toolkit's name for `afbench generate`."""

import sys

from afbench.cli import main

main(["generate", *sys.argv[1:]])
