"""Ranking matchers on a suite: its datasets, each matcher's part, and the score. No presentation."""
