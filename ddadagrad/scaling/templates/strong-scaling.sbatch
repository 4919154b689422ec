#!/bin/bash
# Strong scaling: one size, on 1, 2, 4, ... of the job's tasks.
#   sbatch --ntasks=64 --exclusive strong-scaling.sbatch --cells 3840
# The arguments are those of 'ddadagrad scaling strong'.
#SBATCH --job-name=ddadagrad-strong
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

exec "${DDADAGRAD_PYTHON:-python}" -m ddadagrad scaling strong "$@"
