"""Hit rates from the embedding files of neural-audio-fp and of neural-music-fp."""
