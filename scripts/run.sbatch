#!/bin/bash
# Runs configs on the cores of one node. Activate the environment that holds glrsim, and then:
#
#   sbatch scripts/run.sbatch study.yaml --out results/study
#
# If the time limit ends the job, submit it again: only the missing units are computed.
# To spread a run over many nodes, use `glrsim run --backend slurm` instead.
#
#SBATCH --job-name=glrsim
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --output=glrsim-%j.log

exec glrsim run "$@" --backend local --jobs "$SLURM_CPUS_PER_TASK"
