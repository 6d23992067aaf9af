"""Kept for plug-ins that were copied from a released example."""

from hensoc.case.schema import Case as Case
