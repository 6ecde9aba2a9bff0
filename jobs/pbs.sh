#!/bin/bash
# A PBS job that checkpoints before its time limit, and submits itself again until the run is done.
#
#     qsub -v RUN=run.toml,OUTPUT=out.h5,SCRIPT=jobs/pbs.sh jobs/pbs.sh
#
# PBS runs a copy of this file, so SCRIPT says where the original is. The three names may not contain commas.
# Options on qsub's command line are not passed on to the later jobs: put them in the #PBS lines below.
#
# ---- Your site's lines: sizes, queue, account, modules ----
#PBS -l select=1:ncpus=64:mpiprocs=64
#PBS -l walltime=12:00:00
#PBS -N mpisync
#PBS -j oe
stop_after=11:55:00 # a little less than the walltime
# source ~/mpisync-env/bin/activate
# -----------------------------------------------------------
set -u
cd -- "$PBS_O_WORKDIR" || exit 2
export RUN OUTPUT SCRIPT
: "${RUN:?give the run file}" "${OUTPUT:?give the output file}" "${SCRIPT:?give the path of this script}"

mpirun -n "$(wc -l <"$PBS_NODEFILE")" mpisync run --resume --walltime "$stop_after" --output "$OUTPUT" -- "$RUN"
status=$?
if ((status == 75)); then
    echo "note: the next job has the #PBS lines of $SCRIPT, and no options from the first qsub's command line" >&2
    qsub -v RUN,OUTPUT,SCRIPT "$SCRIPT"
    exit
elif ((status != 0 && status != 2)); then
    echo "error: a rank was killed, went silent or failed (status $status). Submit the same job again to continue" >&2
fi
exit "$status"
