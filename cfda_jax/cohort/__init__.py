"""The cohort that users hold."""
