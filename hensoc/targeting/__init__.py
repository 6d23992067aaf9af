"""Pinch targets."""
