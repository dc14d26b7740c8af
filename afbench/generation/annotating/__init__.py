"""Step 6: write the annotations, the links and the manifest."""
