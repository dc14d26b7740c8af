"""Scores as pure functions: no files, no audio."""
