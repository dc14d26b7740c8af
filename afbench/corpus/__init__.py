"""Collect and prepare the audio that benchmark datasets are generated from.

- `listing` builds a track list, which is a table of ids, paths and durations, from media files.
- `track_lists` returns those lists as DataFrames.
- `fma` builds a track list from the Free Music Archive dataset.
- `duplicates` finds tracks that contain the same recording.
- `filtering` removes those duplicates from a track list.
- `downloading` fetches public datasets of music, noise, speech and impulse responses.
- `music` synthesises music for the demo and the tests.
"""
