"""One solve from start to result: the nested start, monitoring, and the state as a value."""
