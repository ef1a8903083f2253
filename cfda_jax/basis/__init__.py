"""Function bases, one file per family."""
