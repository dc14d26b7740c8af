"""Step 3 of `generate`: choose a recipe at random for each query.

A recipe records every choice for one query: its excerpts, their distortions and the transitions between them.
"""
