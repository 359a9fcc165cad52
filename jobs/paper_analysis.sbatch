#!/bin/bash
# Compare the results of jobs/paper_array.sbatch, which shows how to submit both.
# PYTHON names the interpreter. The figures need mpidyk's `plot` extra.
#SBATCH --job-name=mpidyk-analysis
#SBATCH --ntasks=1
#SBATCH --time=00:10:00
set -eu

results=${1:?give the folder of results}
"${PYTHON:-python}" -m mpidyk analyze "$results"/experiment*.h5 --csv "$results/summary.csv"
# One report for each seed keeps the figures readable.
for first in "$results"/experiment1_prox_seed*.h5; do
  seed=${first##*_}
  "${PYTHON:-python}" -m mpidyk analyze "$results"/experiment*_"$seed" \
    --html "$results/${seed%.h5}.html" > /dev/null
done
