#!/bin/bash
# One mmvdist command on a Dask cluster that lives as long as this job, one worker a task:
#
#   INTERFACE=ib0 sbatch --ntasks=64 slurm.sbatch reconstruct scan.zarr out.zarr
#   INTERFACE=ib0 sbatch --ntasks=64 slurm.sbatch study scans/ out/ --keep image
#
# A radial volume's driver needs much memory of its own, on the first node: see the manual.
# On GPUs, add --gpus-per-task=1 to sbatch's own flags.
#
# Submit it from a shared folder, with mmvdist on the PATH. After a time limit, submit the same
# line again: the run goes on where it stopped. A pre-empted job does that by itself.
#
#SBATCH --job-name=mmvdist
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if [[ -z ${INTERFACE:-} && $SLURM_JOB_NUM_NODES -gt 1 ]]; then
    echo "error: set INTERFACE to the network between the nodes, such as ib0 or eth0" >&2
    exit 2
fi

# PJRT_NPROC is the one variable that limits JAX's threads.
export PJRT_NPROC=$SLURM_CPUS_PER_TASK OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export XLA_PYTHON_CLIENT_PREALLOCATE=false

# A scheduler runs whatever it is sent, so it admits only holders of a key made for this job.
private=$(mktemp -d "$PWD/.mmvdist-$SLURM_JOB_ID-XXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$private"' EXIT
key=$private/key.pem
openssl req -x509 -newkey rsa:3072 -nodes -days 90 -subj /CN=mmvdist -keyout "$key" -out "$key" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$key
for role in SCHEDULER WORKER CLIENT; do export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$key"; done

common=(--scheduler-file "$private/scheduler.json" --interface "${INTERFACE:-lo}" --protocol tls
    --no-dashboard --dashboard-address 127.0.0.1:0)
export DASK_LOGGING__DISTRIBUTED=warning
dask scheduler "${common[@]}" --port 0 &
# Under --mem, SLURM states only a node's memory, and under --mem=0 all of it is there to share.
if [[ -n ${SLURM_MEM_PER_NODE:-} ]]; then
    whole=$SLURM_MEM_PER_NODE
    ((whole)) || whole=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
    most_tasks=$(tr , '\n' <<<"$SLURM_TASKS_PER_NODE" | cut -d'(' -f1 | sort -n | tail -1)
    memory=$((whole / most_tasks))
else
    memory=$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))
fi
gpu=() its_memory=()
if [[ -n ${SLURM_GPUS_PER_TASK:-} ]]; then
    mebibytes=$(nvidia-smi --query-gpu=memory.total --format=csv,noheader,nounits | sort -n | head -1)
    # JAX uses up to three quarters of a GPU's memory.
    gpu=(--gpus-per-task="$SLURM_GPUS_PER_TASK") its_memory=(--resources "gpu_memory=$((mebibytes * 3 << 18))")
fi
# A tenth of the memory is left for the scheduler and the driver.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 "${gpu[@]}" \
    dask worker "${common[@]}" --nthreads 1 --death-timeout 120 "${its_memory[@]}" \
    --memory-limit "$((memory * 9 / 10))MiB" &

address=$(timeout 600 python - "$private/scheduler.json" "$SLURM_NTASKS" <<'END'
import sys
from distributed import Client

with Client(scheduler_file=sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]))
    print(client.scheduler.address)
END
)
mmvdist "$@" --scheduler "$address" --resume
python - "$address" <<'END'
import logging, sys
from distributed import Client

client = Client(sys.argv[1])
client.run(logging.disable)  # a worker that closes may report its own end as an error
client.shutdown()
END
wait
