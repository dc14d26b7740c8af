"""Matching by embeddings: a vector for each short frame of audio, as neural fingerprints give."""
