"""One solve from start to result: the start, the loop over cycles, monitoring and checkpoints."""
