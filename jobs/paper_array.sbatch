#!/bin/bash
# The paper's four experiments in both treatments, for ten seeds. From the checkout:
#   array=$(sbatch --parsable jobs/paper_array.sbatch configs runs)
#   sbatch --dependency="afterany:${array%%;*}" jobs/paper_analysis.sbatch runs
# Further arguments go to mpidyk. Each eight tasks make one seed.
# PYTHON names the interpreter. LAUNCHER is mpirun, or for example "srun --mpi=pmi2".
#SBATCH --job-name=mpidyk-paper
#SBATCH --array=0-79
#SBATCH --ntasks=5
#SBATCH --time=00:10:00
#SBATCH --signal=B:USR1@60
set -eu

configs=${1:?give the folder of configs} results=${2:?give a folder for the results}
shift 2
treatments=(prox subgradient)
task=$SLURM_ARRAY_TASK_ID
name=experiment$((task % 4 + 1))_${treatments[task / 4 % 2]}
seed=$((task / 8))

mkdir -p -- "$results"
read -ra launcher <<< "${LAUNCHER:-mpirun}"
# With --resume, submitting the array again only completes what is missing.
exec "${launcher[@]}" -n "$SLURM_NTASKS" "${PYTHON:-python}" -m mpidyk "$configs/$name.toml" \
  --set "planted.seed=$seed" --output "$results/${name}_seed$seed.h5" --resume "$@"
