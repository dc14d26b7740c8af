"""`afbench run`: a thin chain over the stages, from a folder of music to a leaderboard."""
