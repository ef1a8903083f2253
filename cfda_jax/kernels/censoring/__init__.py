"""Paths with unknown time, and the Aalen-Johansen chain that stands in for it."""
