"""Combine listing, filtering, generating, matching and scoring into complete workflows.

`run` benchmarks matchers on the user's music, and `demo` shows each part of the pipeline on synthetic music.
"""
