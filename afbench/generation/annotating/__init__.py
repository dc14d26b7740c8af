"""Step 6 of `generate`: write the annotations, link the references and mark the manifest as finished."""
