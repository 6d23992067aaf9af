"""Reading people's files, and writing CSV."""
