"""Generate a dataset of distorted queries, and their annotations, from a list of tracks.

A *profile* holds the rules for sampling chunks and distortions, where a *chunk* is an excerpt of a track with its
distortions. From a profile and a seed, the planner samples one *recipe* for each query, which records every choice.
Rendering turns a recipe into audio and involves no further randomness, so a dataset can be rebuilt from its recipes.

`generate.py` implements `afbench generate`, and each subpackage implements one of its steps. `rerender.py` implements
`afbench render`, which rebuilds the queries of an existing dataset.
"""
