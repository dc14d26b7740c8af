"""The stages in a row: `run` and `demo`."""
