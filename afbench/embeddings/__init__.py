"""Search and evaluate audio embeddings, such as those that neural fingerprinters produce.

An embedding is a vector that describes one short frame of audio. The embeddings of a file form an array with one row
per frame. The time from one frame to the next is the *hop*, and the length of a frame is the *window*.

- `search` turns embeddings into matches with times. It builds on `catalogue` (the references' embeddings), `shortlist`
  and `neighbours` (nearest-neighbour search), `votes` and `lines` (aligning query frames with reference frames),
  `acceptance` (the default acceptance threshold) and `calibration` (match scores).
- `hit_rates` reproduces the evaluations of two open-source fingerprinters, neural-audio-fp and neural-music-fp. It
  reads their files through `trials` and `raw_rows`.
- `files`, `tensors` and `lengths` read and validate embeddings.
"""
