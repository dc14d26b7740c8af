"""Metrics and statistics, as pure functions that read no files and no audio.

`pairing` groups the annotations (the ground truth) and a matcher's matches by query and reference. Each module in
`levels` defines a scoring level, which is a way of counting true and false positives in those groups, such as once per
track or once per second. `tally` holds the counts. `confidence` computes bootstrap intervals from the counts,
`significance` and `ranking` run paired permutation tests, and `tuning` and `budget` choose thresholds on the match
score. The `afbench.evaluation` package reads the files and calls these modules.
"""
