#!/bin/bash
# Weak scaling: one size a rank, on 1, 2, 4, ... of the job's tasks.
#   sbatch --ntasks=64 --exclusive weak-scaling.sbatch --cells 960
# The arguments are those of 'ddadagrad scaling weak'.
#SBATCH --job-name=ddadagrad-weak
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

exec "${DDADAGRAD_PYTHON:-python}" -m ddadagrad scaling weak "$@"
