"""Step 3 of `generate`: sample a recipe for each query.

A recipe records every choice for one query: its excerpts, their distortions and the transitions between them.
"""
