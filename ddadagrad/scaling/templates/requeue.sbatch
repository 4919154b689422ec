#!/bin/bash
# A solve that outlives its time limit and pre-emption: it checkpoints, requeues itself and resumes.
#   sbatch --ntasks=64 requeue.sbatch part.toml --output part.vtu
# For training, submit with COMMAND=train set.
#SBATCH --job-name=ddadagrad
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The ranks get this two minutes before the limit. Allow for one cycle and one checkpoint.
#SBATCH --signal=USR1@120

# Pre-emption and scancel send SIGTERM to this shell too. It must wait for the ranks' checkpoint,
# and must not requeue: SLURM does that for a pre-empted job, and a cancelled one should end.
terminated=
trap 'terminated=yes' TERM

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" ddadagrad "${COMMAND:-solve}" "$@" \
    --checkpoint "checkpoints-$SLURM_JOB_ID" --resume
status=$?
if [ "$status" = 3 ] && [ -z "$terminated" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
