"""Finds the wall between the phases of an image."""
