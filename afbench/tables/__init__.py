"""Read, validate and write the text files that afbench works with.

All CSV input goes through `reader`, and all CSV output through `writer`. They build on `text`, which decodes files, and
on `table`, which holds a file's cells together with their line numbers for error messages.

The other modules each handle one kind of file:

- `tracks` reads track lists.
- `segments` reads annotations (the ground truth) and matches (a matcher's results).
- `truth_table` reads the ground truth of external datasets.
- `labels`, `label_columns`, `sections` and `melody` read the timelines of music analysis tasks, such as chords, beats
  and melodies.

`columns` defines the column names, and `ids` reconciles ids that two tables spell differently.
"""
