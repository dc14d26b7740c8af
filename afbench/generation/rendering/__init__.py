"""Step 5: render each recipe as audio."""
