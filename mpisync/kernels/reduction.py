"""The allreduce after every substep: through mailboxes in shared memory on one node, and otherwise through MPI."""

import numpy as np

from mpisync.kernels.job import MAILBOX_WORDS, MPI_FAILED, OK
from mpisync.kernels.memory import call_c, load_published, pointer_to, publish
from mpisync.kernels.simd import Pointer, Record, compiled, inlined

SPIN_SECONDS = 1e-5  # a rank that is running answers sooner
UNUSED_TAG = 32767


@compiled
def post(job: Record, words: int) -> bool:
    """Begin an allreduce, if these sums go by mailbox. Returns whether they do."""
    if not goes_by_mailbox(job, words):
        return False
    turn, sums = last_turn(job), pointer_to(job.sums, 0, np.int64)
    turn[0] += 1
    own = mailbox(job, job.mpi.rank, turn[0])
    for word in range(words):
        own[1 + word] = sums[word]
    publish(own, turn[0])
    return True


@inlined
def all_have_posted(job: Record) -> bool:
    turn, posted = last_turn(job)[0], 0
    for rank in range(job.mpi.ranks):
        posted += rank == job.mpi.rank or load_published(mailbox(job, rank, turn)) == turn
    return posted == job.mpi.ranks


@compiled
def allreduce(job: Record, words: int) -> int:
    """After `post`: totals ← the sum over ranks of the first `words` of `sums`, which are cleared for the next."""
    mpi, error = job.mpi, 0
    sums, totals = pointer_to(job.sums, 0, np.int64), pointer_to(job.totals, 0, np.int64)
    if mpi.allreduce == 0:
        for word in range(words):
            totals[word] = sums[word]
    else:
        began = call_c(mpi.wtime, (0,), np.float64)
        if goes_by_mailbox(job, words):
            error = through_mailboxes(job, sums, totals, words, began)
        else:
            error = through_mpi(job, words, began)
        job.reduce_seconds += call_c(mpi.wtime, (0,), np.float64) - began
    for word in range(words):
        sums[word] = 0
    return MPI_FAILED if error else OK


@inlined
def through_mpi(job: Record, words: int, began: float) -> int:
    mpi = job.mpi
    arguments = (job.sums, job.totals, words, mpi.int64, mpi.sum, mpi.comm)
    if not job.yielding:
        return call_c(mpi.allreduce, arguments, np.int32)
    # Cores are shared: spinning in MPI would starve the rank that we wait for.
    done = pointer_to(job.request + 8, 0, np.int32)
    done[0] = 0
    error = call_c(mpi.iallreduce, arguments + (job.request,), np.int32)  # noqa: RUF005
    while error == 0 and done[0] == 0:
        error = call_c(mpi.test, (job.request, job.request + 8, job.request + 16), np.int32)
        if done[0] == 0 and call_c(mpi.wtime, (0,), np.float64) > began + SPIN_SECONDS:
            call_c(mpi.yield_core, (0,), np.int32)
    return error


@inlined
def mailbox(job: Record, rank: int, turn: int) -> Pointer:
    """A rank has two, used in turn, since it may be a reduction ahead of a reader. The first word is the turn."""
    return pointer_to(job.mpi.mailboxes, (2 * rank + (turn & 1)) * MAILBOX_WORDS, np.int64)


@inlined
def goes_by_mailbox(job: Record, words: int) -> bool:
    return job.mpi.mailboxes != 0 and words < MAILBOX_WORDS


@inlined
def last_turn(job: Record) -> Pointer:
    """Kept apart. A rank never reads its own mailbox, which a reader may have drawn into a distant cache."""
    return pointer_to(job.mpi.turn, 0, np.int64)


@inlined
def through_mailboxes(job: Record, sums: Pointer, totals: Pointer, words: int, began: float) -> int:
    mpi, turn = job.mpi, last_turn(job)[0]
    for word in range(words):
        totals[word] = sums[word]
    for rank in range(mpi.ranks):
        if rank == mpi.rank:
            continue
        theirs = mailbox(job, rank, turn)
        while load_published(theirs) != turn:
            if call_c(mpi.wtime, (0,), np.float64) > began + SPIN_SECONDS:
                # That rank may be waiting for a message of ours that MPI has only buffered.
                error = call_c(mpi.iprobe, (0, UNUSED_TAG, mpi.comm, job.request + 8, job.request + 16), np.int32)
                if error:
                    return error
                if job.yielding:
                    call_c(mpi.yield_core, (0,), np.int32)
        for word in range(words):
            totals[word] += theirs[1 + word]
    return 0
