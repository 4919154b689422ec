#!/bin/bash
# Train with one or more groups of layers on each rank:
#   sbatch --ntasks=10 train.sbatch aniso --output weights.pt
#SBATCH --job-name=ddadagrad-train
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00

export OMP_NUM_THREADS="$SLURM_CPUS_PER_TASK"
# Without --kill-on-bad-exit, the other ranks would wait for a killed one until the time limit.
exec srun --kill-on-bad-exit=1 --mpi="${SLURM_MPI_TYPE:-pmi2}" \
    --cpus-per-task="$SLURM_CPUS_PER_TASK" ddadagrad train "$@"
