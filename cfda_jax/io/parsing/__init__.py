"""Text to times, numbers and labels."""
