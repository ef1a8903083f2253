"""One chain, from exact times or from visits, with covariates."""
