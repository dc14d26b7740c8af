"""The one CSV reader, the one writer, and the tables that pass through them."""
