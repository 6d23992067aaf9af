"""New networks at the least annual cost."""
