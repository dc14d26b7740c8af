"""Step 2 of `generate`: select the source audio.

The sources are the tracks that queries are cut from, and any files of noise, speech or impulse responses that the user
supplies for the distortions.
"""
