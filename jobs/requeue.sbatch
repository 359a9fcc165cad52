#!/bin/bash
# A run of any length: it saves its state before each time limit, and queues itself again.
#   sbatch jobs/requeue.sbatch config.toml [options of mpidyk]
# PYTHON names the interpreter. LAUNCHER is mpirun, or for example "srun --mpi=pmi2".
#SBATCH --job-name=mpidyk
#SBATCH --ntasks=5
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must leave time for one cycle, a checkpoint and the result.
#SBATCH --signal=B:USR1@120
set -u

read -ra launcher <<< "${LAUNCHER:-mpirun}"
# --resume starts afresh when there is no checkpoint, so the first start needs no other command.
"${launcher[@]}" -n "$SLURM_NTASKS" "${PYTHON:-python}" -m mpidyk --resume "$@" &
run=$!
warned=no
trap 'warned=yes; kill -USR1 "$run"' USR1
# At scancel or pre-emption the ranks get TERM themselves. Outlive it, so that they can save.
trap : TERM

# A trapped signal ends a wait early, so wait until the launcher is gone, and then for its status.
while kill -0 "$run" 2> /dev/null; do wait "$run"; done
wait "$run"
status=$?

# 75 means interrupted. Without the warning someone cancelled the job, and it stays cancelled.
if [[ $status == 75 && $warned == yes ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
