"""How large a single-server problem may be."""

from jaxq.core.checks import within_limit
from jaxq.models.single_server.system import System

MAX_ROOM = 200_000
MAX_NUMBERS = 50_000_000
"""The most numbers in one array: levels times phases squared, times stages if phase-type."""
MAX_WORK = 2_000_000_000_000
"""The most multiplications: levels squared times phases cubed."""


def check_room(room: int, phases: int, stages: int) -> None:
    """Refuse a finite waiting room that is too large for this many phases and stages."""
    instead = "Use waiting_room=None, whose means cost the same at any queue length."
    within_limit("waiting_room", room, MAX_ROOM, instead)
    numbers = room * phases**2 * stages
    within_limit("waiting_room x phases^2 x stages", numbers, MAX_NUMBERS, instead)
    within_limit("waiting_room^2 x phases^3", room**2 * phases**3, MAX_WORK, instead)


def check_levels(system: System, size: int) -> None:
    """Refuse too long a distribution of an unbounded queue."""
    if system.places is None:
        instead = "Ask for fewer levels; the means and wait_cdf need none."
        numbers = size * system.phases**2 * system.stages
        within_limit("size", size, MAX_ROOM, instead)
        within_limit("size x phases^2 x stages", numbers, MAX_NUMBERS, instead)


def check_wait(room: int, states: int, terms: int) -> None:
    """Refuse the law of the wait where a finite room is too large for it."""
    instead = (
        "The law of the wait is cheaper with phase-type durations (jaxq.fit_durations), with a "
        "constant service and no vacation, or with waiting_room=None. The means have no such limit."
    )
    what = "for the law of the wait, waiting_room x the larger of its terms and states"
    within_limit(what, room * max(states, terms), MAX_NUMBERS // 2, instead)
