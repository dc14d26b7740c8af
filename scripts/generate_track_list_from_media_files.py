#!/usr/bin/env python3
"""Run `afbench tracks` under the name that the equivalent script has in Pex's benchmark toolkit."""

import sys

from afbench.cli import main

main(["tracks", *sys.argv[1:]])
