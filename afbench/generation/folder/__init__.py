"""Step 4 of `generate`: prepare the output folder.

This package decides where the files go, whether an existing dataset is resumed or replaced, and which links to the
source audio have to be created or removed.
"""
