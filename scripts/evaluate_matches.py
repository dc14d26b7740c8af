#!/usr/bin/env python3
"""The toolkit's name for `afbench evaluate`."""

import sys

from afbench.cli import main

main(["evaluate", *sys.argv[1:]])
