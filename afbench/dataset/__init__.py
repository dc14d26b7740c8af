"""Read, write and publish datasets on disk.

A dataset is a folder or zip that contains queries, references (the tracks that a matcher indexes) and annotations (the
ground truth). This package defines its file layout and manifest, links its references, and packs it into a zip with a
dataset card and metadata. It also imports datasets of real recordings, in `recordings.py` and the `recording_*.py`
modules.
"""
