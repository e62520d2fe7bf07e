"""The method of `covariate_fdr`. Start at `rule`; docs/methods.md has the steps and the proof."""
