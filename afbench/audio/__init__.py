"""This package reads, writes, processes and measures audio. It is the only code that runs FFmpeg or Rubber Band.

- Reading: `decode`, `excerpts`, `scan`, `irregularities`, `wav` and `bitstreams`.
- Writing: `encode`, `mp3`, `streams` and `clips`.
- Processing: `stretch`, `reverb`, `convolution`, `ladspa`, `codec_round_trip`, `normalisation` and `ambience`.
- Measuring: `loudness`, `acoustics`, `chromaprint` and `shared`.
- External programs and their versions: `tools`, `ffmpeg_io` and `version`.
"""
