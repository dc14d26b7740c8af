"""Fetching the public sets of music, noise, speech, rooms and microphones that papers use."""
