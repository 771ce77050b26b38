#!/bin/bash
# A whole campaign inside one allocation, which requeues itself until the campaign is done:
#
#     sbatch cluster/slurm-mpi.sh campaign.toml [--store PATH] [--interface ib0]
#
# Two ranks schedule and store, and the others compute. The package needs its extra [mpi].
#SBATCH --job-name=ensemble
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

set -u
most_restarts=${ENSEMBLE_MOST_RESTARTS:-50}
out_of_time=false

# Set ENSEMBLE_LAUNCHER=srun where the site wants that.
read -ra launcher <<<"${ENSEMBLE_LAUNCHER:-mpirun}"
"${launcher[@]}" ensemble run --mpi "$@" &
run=$!
trap 'out_of_time=true; kill -TERM "$run"' USR1
wait "$run"
status=$?

# Only the clock is a reason to go on: bad input or a failing tile would come back every time.
if $out_of_time; then
    wait "$run"
    if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit 3
fi
exit "$status"
