"""Step 1: read the profile, which says how likely each distortion is."""
