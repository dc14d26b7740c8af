"""Read, write and publish datasets on disk.

A dataset is a folder or zip that contains queries, references (the tracks that a matcher indexes) and annotations (the
ground truth). This package defines a dataset's file layout and its manifest (the record of how it was made). It creates
symbolic links to the references, and packs a dataset into a zip with metadata and a description, the "dataset card".

`recordings.py` and the `recording_*.py` modules make a dataset from queries that were recorded rather than generated.
"""
