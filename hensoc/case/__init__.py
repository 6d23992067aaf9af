"""The case file: its schema, loading and writing."""
