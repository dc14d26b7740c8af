"""Step 4 of `generate`: prepare the output folder.

This package decides where the files go, whether an existing dataset is resumed or replaced, and which symbolic links
to the source audio (such as the references) have to be created or removed.
"""
