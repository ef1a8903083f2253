"""Saved models: their file, the encoding of their values, and writing that cannot leave half a file."""
