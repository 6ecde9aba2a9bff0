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

# mpirun would end the run if its output could not be written. Through tee, that only loses the text.
trap '' PIPE
relay() { exec setsid tee --output-error=warn /dev/null 2>/dev/null; }
[[ -t 1 ]] || { exec > >(relay) && relays=$!; }
[[ -t 2 ]] || { exec 2> >(relay >&2) && relays="${relays:-} $!"; }

# In a session of its own, mpirun does not see Ctrl-C, on which Open MPI would give its ranks just one second.
setsid mpirun -n "$ranks" mpisync run --resume --output "$output" "$@" -- "$run" </dev/null &
launcher=$!
# Intel's mpirun is a script, which would die of the signal and not pass it to its mpiexec.
trap 'pkill -USR1 --newest --session "$launcher" ^mpiexec || kill -USR1 "$launcher"' INT TERM HUP USR1
while
    wait "$launcher"
    status=$?
    kill -0 "$launcher" 2>/dev/null
do :; done
if ((status != 0 && status != 2 && status != 75)); then
    echo "error: a rank was killed, went silent or failed (status $status). If no cause is given above, it may have" \
        "lacked memory. Run the same command to continue" >&2
fi
exec >&- 2>&-
for each in ${relays:-}; do wait "$each"; done
exit "$status"
