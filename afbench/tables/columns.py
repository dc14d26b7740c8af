"""The columns of the toolkit's files, in its order."""

IDS = ("reference_id", "query_id")
REFERENCE_RANGE = ("reference_begin", "reference_end")
QUERY_RANGE = ("query_begin", "query_end")
TIMES = (*REFERENCE_RANGE, *QUERY_RANGE)
SEGMENT = (*IDS, *TIMES)
ANNOTATION = (
    *SEGMENT,
    *("tempo", "pitch", "echo_delay", "echo_decay", "high_pass", "low_pass", "reverb"),
    *("noise_type", "noise_file", "noise_color", "noise_seed", "noise_snr"),
    *("merge_prev", "merge_prev_duration", "merge_next", "merge_next_duration"),
)
TRACK = ("track_id", "track_file", "track_duration")
