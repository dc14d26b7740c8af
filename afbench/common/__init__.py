"""What every layer needs: errors, safe writing, ids, the parallel map and progress."""
