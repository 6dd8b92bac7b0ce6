"""Splits a level set with kinks into smooth walls."""
