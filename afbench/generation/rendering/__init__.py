"""Step 5 of `generate`: render each recipe as an audio file.

`mix.py` does the signal processing for one query, and `queue.py` distributes the queries to parallel workers. The other
modules check the audio tools, the audio plugins and any existing files, and move finished queries into the dataset.
"""
