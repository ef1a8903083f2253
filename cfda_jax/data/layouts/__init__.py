"""A file for each shape of table that becomes a cohort, and the parts that several shapes share."""
