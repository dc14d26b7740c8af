"""A dataset's queries through a real channel: out as one file with marks, and back as a dataset."""
