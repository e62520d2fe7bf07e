"""The guarded method, which is the default of `sim_fdr`. Start at `rule`."""
