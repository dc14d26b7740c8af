"""Run complete workflows: list tracks, filter out duplicates, generate datasets, run matchers and score them.

`run` benchmarks matchers on the user's music, and `demo` shows each part of the pipeline on synthetic music.
"""
