from libc.stdint cimport uint8_t, uint16_t, uint32_t

from .memory cimport Budget
from .packet cimport Frame, Packet
from .preamble cimport Preamble
from .smtp cimport Dialogue
from .stream cimport Stream


cdef struct Peer:
    uint8_t address[16]
    uint8_t mac[6]
    uint16_t port
    uint32_t device, bridge_port  # Where the kernel reaches it.
    uint32_t timestamp
    bint heard, has_mac, has_timestamp, has_sound_checksums


cdef class Flow:
    cdef bytes key
    cdef void* older  # The flow table's links. It owns the flows, so they are borrowed.
    cdef void* newer
    cdef int stage
    cdef int address_size
    cdef Peer client_peer, server_peer
    cdef Stream upstream, downstream
    cdef Preamble preamble
    cdef Dialogue dialogue  # None once the flow is closed.
    cdef object refusal
    cdef bytes next_syn  # It reuses the ports, and counts once the server answers it.
    cdef uint32_t next_syn_seq
    cdef bint announced
    cdef double held_until
    cdef readonly bint saw_handshake
    cdef readonly double started, last_seen
    cdef readonly unsigned int messages
    cdef public bint ignored
    cdef public double reply_delay
    cdef public object context, ways  # For the code that judges it, and that speaks for it.

    cdef bint is_from_client(self, const Packet* packet) noexcept
    cdef bint goes_to_server(self, const Packet* packet) noexcept
    cdef void observe(self, bint from_client, const Packet* packet, const Frame* frame) noexcept


cdef Flow new_flow(const Packet* packet, bint from_client, Budget budget, double now)
