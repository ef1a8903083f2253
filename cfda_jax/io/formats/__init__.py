"""Bytes to a table, with one file for each format."""
