"""This package checks that a dataset is complete, and that its audio agrees with its annotations.

The module `verify` is the entry point. `checksums` compares the files with their stored checksums. `chunks` checks that
each annotated excerpt is at the right time in its query, using the signal processing in `correlation`. `blind` checks a
dataset whose annotations are withheld from the participants in an evaluation.
"""
