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

# A run that has paused with a checkpoint creates this file. Its exit code is 3, but srun may report
# the signal with which it killed the slower ranks instead.
export DDADAGRAD_PAUSE_FILE="$PWD/checkpoints-$SLURM_JOB_ID.paused"
rm -f "$DDADAGRAD_PAUSE_FILE"

# Without --kill-on-bad-exit, the other ranks would wait for a killed one until the time limit.
srun --kill-on-bad-exit=1 --mpi="${SLURM_MPI_TYPE:-pmi2}" ddadagrad "${COMMAND:-solve}" "$@" \
    --checkpoint "checkpoints-$SLURM_JOB_ID" --resume
status=$?
if [ -e "$DDADAGRAD_PAUSE_FILE" ]; then
    rm "$DDADAGRAD_PAUSE_FILE"
    status=3
fi
if [ "$status" = 3 ] && [ -z "$terminated" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
