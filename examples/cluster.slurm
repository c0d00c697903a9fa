#!/bin/bash
# A starting point for nodes with four GPUs. For a CPU cluster, drop --gres. This script has not been run under Slurm.
# JAX gives the k-th task of a node its k-th GPU, so ask for a task for each. Not --gpus-per-task, which hides the others.
#SBATCH --nodes=4
#SBATCH --gres=gpu:4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00

export JAX_NUM_CPU_DEVICES=$SLURM_CPUS_PER_TASK
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" .venv/bin/python examples/cluster.py
