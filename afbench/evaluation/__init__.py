"""The `evaluate`, `compare`, `explain` and `timeline` commands, which read tables and score them.

The module `truth` loads the annotations, and `matches` loads a matcher's output. The module `systems` combines the
annotations with the output of one or more matchers into a `Benchmark`. The metrics themselves are in `afbench.scoring`.
The other modules here compute the parts of a comparison or a report: significance tests, thresholds, false-alarm
curves, robustness curves and the queries with the most errors.
"""
