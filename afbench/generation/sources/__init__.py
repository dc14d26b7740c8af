"""Step 2 of `generate`: select the source audio.

The sources are the tracks that queries are cut from, and the user's noise, speech and impulse responses.
"""
