"""The optimum, the CV methods, validation and the campaign."""
