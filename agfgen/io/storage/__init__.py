"""Saved Functions."""
