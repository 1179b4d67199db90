"""One Gaussian process: its kernels, fit, conditioning and leave-out formulas."""
