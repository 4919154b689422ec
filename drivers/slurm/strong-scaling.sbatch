#!/bin/bash
# Strong scaling: one size, on 1, 2, 4, ... of the job's tasks. From the repository's root:
#   sbatch --ntasks=64 --exclusive drivers/slurm/strong-scaling.sbatch --cells 3840
# From another folder, set DRIVERS to the path of drivers/.
#SBATCH --job-name=ddadagrad-strong
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

exec python "${DRIVERS:-drivers}/scaling.py" strong "$@"
