"""Ranks and threads, and the memory and cores that they may use."""
