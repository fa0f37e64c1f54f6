"""Compares fingerprints. The share of equal bytes estimates the share of common pairs of words."""
from libc.stdint cimport uint8_t

from .octets cimport octets
from .tokens cimport SKETCH_SIZE

SIZE = SKETCH_SIZE

cdef enum:
    ALIKE = 38  # Of 64.
    GLANCE = 16
    ALIKE_AT_A_GLANCE = 4


cdef inline uint8_t equal_bytes(octets one, octets other, int size) noexcept:
    cdef uint8_t equal = 0
    cdef int at
    for at in range(size):
        equal += one[at] == other[at]
    return equal


def find_alike(bytes fingerprint not None, bytearray known not None):
    """The places, among fingerprints laid end to end, of those like this one."""
    cdef list found = []
    cdef Py_ssize_t index
    cdef octets one = fingerprint
    cdef octets other
    if len(fingerprint) != SKETCH_SIZE:
        raise ValueError("no fingerprint")
    for index in range(len(known) // SKETCH_SIZE):
        other = <octets>known + index * SKETCH_SIZE
        if equal_bytes(one, other, GLANCE) >= ALIKE_AT_A_GLANCE:
            if equal_bytes(one, other, SKETCH_SIZE) >= ALIKE:
                found.append(index)
    return found
