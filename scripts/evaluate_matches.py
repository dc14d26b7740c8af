#!/usr/bin/env python3
"""Run `afbench evaluate` under the name that the equivalent script has in Pex's benchmark toolkit."""

import sys

from afbench.cli import main

main(["evaluate", *sys.argv[1:]])
