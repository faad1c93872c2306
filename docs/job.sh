#!/bin/bash
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --cpus-per-task=1
#SBATCH --time=24:00:00
# Submit it again to continue: in an empty folder, --restart starts from the beginning.
set -euo pipefail
source "$HOME/dcdft-venv/bin/activate"
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
mkdir -p md.out
srun dcdft md md.toml --restart --set "run.wall_time=23.5 h"
