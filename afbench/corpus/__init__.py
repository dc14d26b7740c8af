"""Collect and prepare the audio that benchmark datasets are generated from.

- `listing` builds a track list, which is a table of ids, paths and durations, from media files.
- `fma` builds a track list from the Free Music Archive dataset.
- `filtering` removes tracks that contain the same recording, which `duplicates` finds.
- `downloading` fetches public datasets of music, noise, speech and impulse responses.
- `music` synthesises music for the demo and the tests.
"""
