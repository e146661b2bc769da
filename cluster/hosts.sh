#!/bin/bash
# A Dask cluster on hosts of your own, which admits only holders of its key.
#
#   hosts.sh key KEY                       once; then copy KEY to every host
#   hosts.sh scheduler KEY HEAD            on the host whose address is HEAD
#   hosts.sh workers KEY HEAD [FLAG...]    on each host: one worker a core
#   hosts.sh gpus KEY HEAD [FLAG...]       or else one worker a GPU
#   hosts.sh run KEY HEAD reconstruct scan.zarr out.zarr [FLAG...]
#   hosts.sh run KEY HEAD study scans/ out/ [FLAG...]
#
# Whoever has KEY can run any code on these hosts. All of them must see the stores at one path.
set -euo pipefail

usage() { sed -n '4,9s/^# *//p' "$0" >&2; exit 2; }
[[ $# -ge 2 ]] || usage
action=$1 key=$(realpath -- "$2")
if [[ $action == key ]]; then
    [[ ! -e $key ]] || { echo "error: $key exists: choose another name" >&2; exit 2; }
    umask 077
    exec openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=mmvdist -keyout "$key" -out "$key"
fi
[[ $# -ge 3 ]] || usage
head=$3 address=tls://$3:${PORT:-8786}
shift 3

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$key
for role in SCHEDULER WORKER CLIENT; do export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$key"; done
# PJRT_NPROC is the one variable that limits JAX's threads.
export PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export XLA_PYTHON_CLIENT_PREALLOCATE=false
# Dask's web pages have no TLS, so they stay on loopback.
common=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)

case $action in
scheduler) exec dask scheduler "${common[@]}" --host "$head" --port "${PORT:-8786}" "$@" ;;
workers) exec dask worker "$address" "${common[@]}" --nthreads 1 --nworkers "$(OMP_NUM_THREADS='' nproc)" "$@" ;;
gpus)
    gpus=$(nvidia-smi --query-gpu=uuid,memory.total --format=csv,noheader,nounits)
    trap 'kill $(jobs -p) 2>/dev/null' EXIT
    while IFS=', ' read -r gpu mebibytes; do
        # JAX uses up to three quarters of a GPU's memory.
        CUDA_VISIBLE_DEVICES=$gpu dask worker "$address" "${common[@]}" --nthreads 1 \
            --memory-limit "$(awk "BEGIN {print 1 / $(wc -l <<<"$gpus")}")" \
            --resources "gpu_memory=$((mebibytes * 3 << 18))" "$@" &
    done <<<"$gpus"
    wait
    ;;
run) exec mmvdist "$@" --scheduler "$address" ;;
*) usage ;;
esac
