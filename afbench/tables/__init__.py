"""Read, validate and write the text files that afbench works with.

All CSV input goes through the `reader` module, and all CSV output through `writer`. `reader` uses the `text` module to
decode a file, and returns a `Table` from the `table` module. A `Table` records each row's line number for error
messages.

The other modules each handle one kind of file:

- `tracks` reads track lists.
- `segments` reads annotations (the ground truth) and matches (a matcher's results).
- `truth_table` reads the ground truth of external datasets, which are those that afbench did not generate.
- `labels`, `label_columns`, `sections` and `melody` read the timelines of music analysis tasks, such as chords, beats
  and melodies.

`columns` defines the column names, and `ids` reconciles ids that two tables spell differently.
"""
