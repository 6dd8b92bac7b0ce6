"""Scans and pictures as shapes."""
