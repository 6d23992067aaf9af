"""Paths that released plug-in examples import. New code takes these names from `hensoc`."""
