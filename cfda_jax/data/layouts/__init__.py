"""One file for each shape of table that becomes a cohort."""
