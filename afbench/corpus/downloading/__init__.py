"""Download public datasets of music, noise, speech, and room and microphone impulse responses.

`sources.toml` lists the available datasets, and `sources` reads that list. `transfer` fetches one archive, `unpacking`
extracts it, and `download` coordinates these steps.
"""
