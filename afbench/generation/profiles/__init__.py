"""Step 1 of `generate`: read the profile, which holds the rules for sampling chunks and distortions.

The TOML files in this package are the built-in profiles.
"""
