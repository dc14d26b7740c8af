"""Checking that a dataset is whole, and that its audio is what its annotations say."""
