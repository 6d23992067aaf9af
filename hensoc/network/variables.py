"""Kept for plug-ins that were copied from a released example."""

from hensoc.flowsheet.variables import Variable as Variable
