"""Runs kernels over a cohort: tiles, precision, devices and progress."""
