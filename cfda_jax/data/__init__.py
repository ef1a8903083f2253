"""Cohorts on the host: building, checking, editing and padding."""
