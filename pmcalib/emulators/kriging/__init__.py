"""GPs on fixed runs, at the field sites, as a function of theta: the Op, and its shortcuts."""
