"""Run a suite of test conditions against several matchers, and rank the matchers.

This package does the work behind `afbench run`. `pipelines/run.py` calls its modules in the order below, and the
`reporting` package presents the results.

- `suite`, `budget` and `naming` read the run's options, and `estimate` predicts its duration.
- `run_folder` and `earlier_release` protect the files that are already in the output folder.
- `sources`, `speech` and `held_out` prepare the audio, and `tuning_conditions` chooses what to tune on. `suite_maker`
  and `external` make the datasets. The modules `datasets` and `truth` describe each dataset and its ground truth, and
  `run_description` describes the whole run.
- `matcher_evaluation` runs one matcher. It uses `batches` to send the queries, `tuning` and `false_alarms` to choose a
  setting and a threshold, and `counting`, `measuring` and `budget_figures` to score the matches.
- `ranking` ranks the matchers, and `verdict` states the conclusion in words.
- `history`, `other_runs` and `changes` compare each matcher with its previous version.
- `results` defines the contents of `results.json`, and `reading_results` reads and validates that file.
"""
