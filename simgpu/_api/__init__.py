"""`sim_fdr` and `covariate_fdr`: their inputs, options, results and diagnostics."""
