#!/bin/bash
# One run.
#   sbatch jobs/single.sbatch config.toml [options of mpidyk]
# PYTHON names the interpreter. LAUNCHER is mpirun, or for example "srun --mpi=pmi2".
#SBATCH --job-name=mpidyk
#SBATCH --ntasks=5
#SBATCH --time=01:00:00
# Two minutes before the limit, ask the run to save its state and stop.
#SBATCH --signal=B:USR1@120
set -eu

read -ra launcher <<< "${LAUNCHER:-mpirun}"
# With exec, the signal for this shell goes to the launcher, which passes it to the ranks.
exec "${launcher[@]}" -n "$SLURM_NTASKS" "${PYTHON:-python}" -m mpidyk "$@"
