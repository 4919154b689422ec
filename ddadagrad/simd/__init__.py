"""Vector instructions for kernels, and sparse index structures that suit them."""
