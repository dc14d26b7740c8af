#!/usr/bin/env python3
"""The toolkit's name for `afbench link`."""

import sys

from afbench.cli import main

main(["link", *sys.argv[1:]])
