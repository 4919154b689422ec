#!/bin/bash
# One solve. From an environment that has ddadagrad:
#   sbatch --ntasks=64 solve.sbatch part.toml --output part.vtu
#SBATCH --job-name=ddadagrad
#SBATCH --ntasks=2
#SBATCH --time=00:30:00

# pmi2 suits MPICH and its relatives. For Open MPI, submit with SLURM_MPI_TYPE=pmix set.
# Without --kill-on-bad-exit, the other ranks would wait for a killed one until the time limit.
exec srun --kill-on-bad-exit=1 --mpi="${SLURM_MPI_TYPE:-pmi2}" ddadagrad solve "$@"
