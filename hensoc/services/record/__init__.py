"""The record of live plants: every instant, what was applied after it, and what changed."""
