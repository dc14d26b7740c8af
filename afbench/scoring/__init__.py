"""Metrics and statistics, as pure functions that read no files and no audio.

`pairing` groups the annotations (the ground truth) and a matcher's matches by query and reference. Each module in
`levels` counts true and false positives from those groups in its own way, and `tally` holds the counts. `confidence`
computes bootstrap intervals from the counts, `significance` and `ranking` run paired permutation tests, and `tuning`
and `budget` choose thresholds on the match score. The `afbench.evaluation` package reads the files and calls these
modules.
"""
