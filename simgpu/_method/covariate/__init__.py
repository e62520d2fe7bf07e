"""The method of `covariate_fdr`. Start at `rule`; docs/covariates.md has the steps and proof."""
