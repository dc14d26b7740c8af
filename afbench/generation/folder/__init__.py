"""Step 4: take over the dataset's folder."""
