"""Run the command line interface when the package is started with `python -m afbench`."""

from afbench.cli import main

main()
