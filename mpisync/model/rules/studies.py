"""Rules for the two studies, [outages] and [basin]. They also hold for a replay, which is one trial of a study."""

from mpisync.errors import InputError, warn
from mpisync.model.rules.keys import drop, refuse
from mpisync.model.settings import BasinSettings, OutageSettings, Settings

_OF_SERIES = ("snapshot_every", "probes", "mean_frequency_from", "harmonics", "observables")


def section(settings: Settings) -> Settings:
    if settings.outages and settings.basin:
        raise InputError("[outages] and [basin] cannot be combined; give each study a run file of its own")
    if not (study := settings.outages or settings.basin):
        return settings
    _refuse_rivals(settings, study.name)
    if isinstance(study, OutageSettings):
        _check_outages(settings, study)
    else:
        _check_basin(settings, study)
    if settings.initial.state is None and settings.initial.file is None and settings.initial.theta is None:
        warn(
            f"[{study.name}] starts from random phases, which are not steady, because [initial] names no start. Set "
            'initial.state = "locked" to disturb the operating point, or "incoherent" to keep the random phases'
        )
    if study.replay is not None:
        return settings
    reason = f"[{study.name}] stores no time series or states, unless {study.name}.replay runs one of its trials"
    return drop(settings, [f"output.{name}" for name in _OF_SERIES], reason)


def refuse_scanned_replay(settings: Settings) -> None:
    """Refuse a scan over the trial that is replayed. Every point of a scan has its own seed, and so its own trials."""
    for key in {"outages.replay", "basin.replay"}.intersection(settings.scan.axes() if settings.scan else ()):
        raise InputError(f"{key} cannot be scanned; replay one trial in each run")


def _refuse_rivals(settings: Settings, name: str) -> None:
    rivals = {
        "[sweep]": (settings.sweep, "every trial starts afresh from [initial]. Use [scan]"),
        "[rare]": (settings.rare, "give each a run file of its own"),
        "[pairs]": (settings.pairs, "a study stores only the outcomes of its trials"),
        "run.stop_above": (settings.run.stop_above, "the speeds decide when a trial ends"),
        "run.replicas": (settings.run.replicas > 1, "all trials are copies of one system. Scan the seed for others"),
        "integrator.tolerance": (settings.integrator.tolerance, "it bounds the bias of r, and not that of an outcome"),
        "interaction.phase": (
            settings.interaction and settings.interaction.phase,
            "a phase that is a formula of variables has no speed of its own to judge",
        ),
    }
    for rival, (is_given, reason) in rivals.items():
        if is_given:
            raise InputError(f"{rival} cannot be combined with [{name}]: {reason}")
    if not settings.run.time:
        raise InputError(f"[{name}] needs run.time > 0, which is the length of each trial")


def _check_outages(settings: Settings, outages: OutageSettings) -> None:
    if settings.network is None:
        raise InputError("[outages] needs a [network], whose lines it takes out")
    if outages.lines != "all" and (not outages.lines or any(len(line) != 2 for line in outages.lines)):
        raise InputError('outages.lines must be "all", or list the two ends of each line, such as [[12, 47], [3, 5]]')
    if outages.replay is not None and len(outages.replay) != 2:
        raise InputError("outages.replay must list the two ends of one line, such as [12, 47]")
    if outages.times[-1] >= settings.duration:
        keys = "outages.time" + " + outages.duration" * bool(outages.duration)
        raise InputError(f"{keys} = {outages.times[-1]:g} must be before the end of the run, at {settings.duration:g}")


def _check_basin(settings: Settings, basin: BasinSettings) -> None:
    if basin.theta is None and basin.velocity is None:
        raise InputError("[basin] needs a range of kicks; give velocity = [-10, 10], theta = [-3.14, 3.14] or both")
    for key, ends in {"theta": basin.theta, "velocity": basin.velocity}.items():
        if ends is not None and (len(ends) != 2 or ends[0] > ends[1]):
            raise InputError(f"basin.{key} must list the least and then the largest kick, such as [-1, 1]")
    if basin.nodes == "all":
        refuse(settings, ["scan.n"], 'cannot be combined with basin.nodes = "all"; list the nodes')
    elif not basin.nodes:
        raise InputError('basin.nodes must be "all", or list at least one node')
    replay = basin.replay
    if replay is not None and not (len(replay) == 2 and isinstance(replay[1], int) and 0 <= replay[1] < basin.trials):
        raise InputError(
            f"basin.replay must list a node and one of its trials, from 0 to {basin.trials - 1}, such as [12, 0]"
        )
