"""The only code that starts FFmpeg or Rubber Band, and the measurement of loudness."""
