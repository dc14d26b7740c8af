"""This package checks that a dataset is complete, and that its audio agrees with its annotations.

`verify` is the entry point. `checksums` checks the files. `chunks` checks that each annotated excerpt is at the right
time in its query, using the signal processing in `correlation`. `blind` checks datasets that have no annotations.
"""
