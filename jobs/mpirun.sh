#!/bin/bash
# A run on a workstation. After Ctrl-C, a kill or a power cut, the same command continues it.
#
#     jobs/mpirun.sh RANKS RUN.toml OUT.h5 [--set KEY=VALUE]...
#
# ---- Your site's lines ----
# source ~/mpisync-env/bin/activate
# ---------------------------
set -u
ranks=${1:?give the number of ranks} run=${2:?give the run file} output=${3:?give the output file}
shift 3

# In a session of its own, mpirun does not see Ctrl-C, on which Open MPI would give its ranks just one second.
setsid mpirun -n "$ranks" mpisync run --resume --output "$output" "$@" -- "$run" </dev/null &
launcher=$!
trap 'kill -USR1 "$launcher"' INT TERM HUP USR1
while
    wait "$launcher"
    status=$?
    kill -0 "$launcher" 2>/dev/null
do :; done
if ((status > 2 && status != 75)); then
    echo "error: a rank was killed (status $status), perhaps for lack of memory. Run the same command to continue" >&2
fi
exit "$status"
