"""Generate a dataset of distorted queries, and their annotations, from a list of tracks.

A *profile* holds the rules for choosing excerpts of tracks, and their distortions, at random. A distorted excerpt is
called a *chunk*. afbench makes these choices from a profile and a seed, and records all the choices for one query in a
*recipe*. Rendering turns a recipe into audio and involves no further randomness, so a dataset can be rebuilt from its
recipes.

`generate.py` implements `afbench generate`, and each subpackage implements one of its steps. `rerender.py` implements
`afbench render`, which rebuilds the queries of an existing dataset.
"""
