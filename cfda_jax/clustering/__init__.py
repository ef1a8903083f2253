"""Which types are there? Ward's clustering of scores."""
