"""Proof that a matcher is unchanged, and the indexes that are kept on that proof."""
