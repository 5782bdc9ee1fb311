"""A plain event-by-event simulation of a pool, which shares no code with jaxq."""

import math

import numpy as np


def simulate(times, durations, servers, waiting_room=None, slowdown=(1,), patience=None):
    """Each customer's wait and response; NaN for those who are refused or abandon."""
    count = len(times)
    starts, ends = np.full(count, np.nan), np.full(count, np.nan)
    held, queue, now, arrived = [{} for _ in range(servers)], [], times[0], 0
    while arrived < count or any(held):
        events = [(times[arrived], 2, arrived, None)] if arrived < count else []
        for server in held:
            pace = slowdown[len(server) - 1]
            events += [(now + work * pace, 0, who, server) for who, work in server.items()]
        if patience is not None:
            events += [(times[who] + patience[who], 1, who, None) for who in queue]
        time, kind, who, server = min(events, key=lambda event: event[:3])
        for each in held:
            for other in each:
                each[other] -= (time - now) / slowdown[len(each) - 1]
        now = time
        if kind == 0:
            del server[who]
            ends[who] = now
        elif kind == 1:
            queue.remove(who)
        else:
            queue.append(who)
            arrived += 1
        while queue and len(emptiest := min(held, key=len)) < len(slowdown):
            first = queue.pop(0)
            emptiest[first], starts[first] = durations[first], now
        if len(queue) > (math.inf if waiting_room is None else waiting_room):
            queue.pop()
    return starts - times, ends - times
