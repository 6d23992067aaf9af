"""Kept for plug-ins that were copied from a released example."""

from hensoc.flowsheet.inputs import complete_inputs as complete_inputs
