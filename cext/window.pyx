"""One sender's activity over a sliding window, in a fixed and small amount of memory."""
cimport cython
from libc.math cimport floor
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

cdef enum:
    SLICES = 8  # The window slides in eighths.
    RECENT_SESSIONS = 10
    SECONDS_FOR_RATE = 60


cdef struct Slice:
    uint32_t sessions, attempts, ended, failed


@cython.final
@cython.no_gc
cdef class Activity:
    cdef double window, minute_began
    cdef int64_t current
    cdef Slice[SLICES] slices
    cdef double[RECENT_SESSIONS] starts
    cdef uint32_t started, this_minute, last_minute
    cdef Py_ssize_t max_servers
    cdef dict servers  # Each one's latest slice, the oldest first.

    def __init__(self, double window, Py_ssize_t max_servers):
        self.window = window
        self.max_servers = max_servers
        self.servers = {}

    cdef Slice* slide(self, double now) except NULL:
        cdef int64_t index = <int64_t>floor(max(now, 0) * <int>SLICES / self.window)
        if abs(index - self.current) >= SLICES:  # A clock that jumps back also starts afresh.
            memset(self.slices, 0, sizeof(self.slices))
            self.servers.clear()
            self.started = 0
            self.current = index
        while self.current < index:
            self.current += 1
            self.slices[self.current % SLICES] = Slice(0, 0, 0, 0)
        while self.servers:
            oldest = next(iter(self.servers))
            if self.servers[oldest] > self.current - SLICES:
                break
            del self.servers[oldest]
        cdef double elapsed = now - self.minute_began
        if abs(elapsed) >= 2 * SECONDS_FOR_RATE:
            self.this_minute = self.last_minute = 0
            self.minute_began = now
        elif elapsed >= SECONDS_FOR_RATE:
            self.last_minute, self.this_minute = self.this_minute, 0
            self.minute_began += <int>SECONDS_FOR_RATE
        return &self.slices[self.current % SLICES]

    def add_session(self, server, double now):
        self.slide(now).sessions += 1
        self.starts[self.started % RECENT_SESSIONS] = now
        self.started += 1
        if self.servers.pop(server, None) is None and len(self.servers) >= self.max_servers:
            del self.servers[next(iter(self.servers))]
        self.servers[server] = self.current

    def add_attempts(self, uint32_t count, double now):
        self.slide(now).attempts += count
        self.this_minute += count

    def add_outcome(self, bint failed, double now):
        cdef Slice* current = self.slide(now)
        current.ended += 1
        current.failed += failed

    def measure(self, double now):
        """Sessions, servers, attempts, period, rate and failure ratio.

        The period and the ratio are None until there are ten sessions to take them from.
        """
        cdef Slice total = Slice(0, 0, 0, 0)
        cdef int index
        self.slide(now)
        for index in range(<int>SLICES):
            total.sessions += self.slices[index].sessions
            total.attempts += self.slices[index].attempts
            total.ended += self.slices[index].ended
            total.failed += self.slices[index].failed
        period = failures = None
        if min(total.sessions, self.started) >= RECENT_SESSIONS:
            period = abs(now - self.starts[self.started % RECENT_SESSIONS]) / (RECENT_SESSIONS - 1)
        if total.ended >= RECENT_SESSIONS:
            failures = total.failed / <double>total.ended
        cdef double overlap = 1 - max(0, now - self.minute_began) / <int>SECONDS_FOR_RATE
        rate = self.this_minute + self.last_minute * overlap
        return total.sessions, len(self.servers), total.attempts, period, rate, failures
