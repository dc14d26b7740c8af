"""Step 1 of `generate`: read the profile, which holds the rules for choosing excerpts and distortions at random.

The TOML files in this package are the built-in profiles.
"""
