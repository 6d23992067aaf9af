"""The live page of `hensoc serve`."""
