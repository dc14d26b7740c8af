"""The `evaluate`, `compare`, `explain` and `timeline` commands, which read tables and score them.

`truth` loads the annotations, `matches` loads a matcher's output, and `systems` combines the two into a `Benchmark`.
The metrics themselves are in `afbench.scoring`. The other modules here compute the parts of a comparison or a report:
significance tests, thresholds, false-alarm curves, robustness curves and the queries with the most errors.
"""
