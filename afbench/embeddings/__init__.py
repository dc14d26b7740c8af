"""Embeddings, a vector for each short frame of audio as neural fingerprints give: their files, search and hit rates."""
