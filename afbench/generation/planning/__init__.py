"""Step 3: plan a recipe for each query."""
