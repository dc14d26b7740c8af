"""Re-record a dataset's queries through real equipment, such as a loudspeaker and a phone in a room.

`afbench playback` joins the queries into one long file, with a synchronisation signal called a *mark* before each
query. The user plays that file and records it, and each such recording is called a *take*. `afbench rerecord` finds the
marks in the takes, checks that each query was recorded intact, and saves each query as a file. The result is a new
dataset to which the original annotations still apply.
"""
