#!/usr/bin/env bash
# Many lakes on GPUs:  sbatch batch.slurm LAKES.toml RESULTS
# Submit it from the environment that holds gpufusion, with both paths on shared storage. If the
# job runs out of time, submit it again: finished lakes are kept, and the others resume.
#SBATCH --job-name=gpufusion
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
set -euo pipefail

manifest=$1 results=$2
scheduler_file="$PWD/scheduler-$SLURM_JOB_ID.json"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$scheduler_file"' EXIT

# A scheduler runs code for anyone who can reach it. Keep it on the cluster's own network, with
# --interface if the nodes have several.
dask scheduler --scheduler-file "$scheduler_file" --port 0 --no-dashboard &
for _ in $(seq 120); do
    [ -s "$scheduler_file" ] && break
    sleep 1
done

# One command a node starts a worker for each of its GPUs. An equal share of the memory would kill
# a large lake beside small ones, and each task checks its own needs, so there is no limit.
srun dask cuda worker --scheduler-file "$scheduler_file" --no-dashboard --death-timeout 120 \
    --memory-limit 0 --local-directory "${TMPDIR:-/tmp}" &

gpufusion batch "$manifest" -o "$results" --scheduler "$scheduler_file" --gpus --no-progress
