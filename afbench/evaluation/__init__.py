"""The stages that read tables and hand them to the scorers."""
