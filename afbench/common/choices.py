"""Define the allowed values of the options that both the command line and the Python functions accept."""

from typing import Literal

Difficulty = Literal["easy", "medium", "hard"]
Codec = Literal["mp3", "aac", "wav", "flac", "opus"]
Average = Literal["pairs", "pooled"]
Agreement = Literal["unanimity", "majority", "single"]
LabelFormat = Literal["lab", "audacity"]
Size = Literal["small", "standard", "large"]
Task = Literal["segment", "onset", "beat", "chord", "melody", "pattern"]
