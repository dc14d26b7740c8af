"""Step 2: select the tracks and recordings to cut from."""
