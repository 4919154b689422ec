"""PyTorch modules as problems: depth gives the coarse levels, and layers the subdomains."""
