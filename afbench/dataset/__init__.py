"""A dataset on disk: its layout, manifest, links and archive."""
