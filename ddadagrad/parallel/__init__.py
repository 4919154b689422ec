"""Running on MPI ranks: start-up, collectives, distributed vectors, memory and signals."""
