"""Run a matcher (an audio fingerprinting system under test) on a dataset, and collect its matches and resource use.

A matcher runs in two steps. The index step builds an index of the reference tracks, and the query step looks up the
queries in that index. The modules of this package fall into these groups:

- Entry point: `match` holds the public function `afbench.match`.
- Describing a matcher: `specs`, `program`, `matcher_file`, `settings`, and the `builtin` package.
- One interface for all kinds of matcher: `adapter`, `program_adapter` and `python_adapters`.
- Running the steps: `session`, `indexing`, `querying`, `cluster`, `split` and `announcing`.
- Preparing the audio that a matcher reads: `staging` and `converted_audio`.
- Recording time, memory and output: `measure`, `launcher`, `cost` and `raw_output`.
- Deciding whether cached work can be reused: `cache_keys`.
- Checking and searching embeddings: `row_counts` and `saved_embeddings`.
"""
