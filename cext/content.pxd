from libc.stdint cimport int64_t

from .memory cimport Budget, Buffer
from .octets cimport octets


cdef class Content:
    cdef object digest
    cdef Buffer header
    cdef bint in_header, line_is_empty
    cdef int gtube_matched
    cdef unsigned char encoded_matched[3]
    cdef readonly int64_t size

    cdef int add(self, octets data, Py_ssize_t size) except -1
    cdef int collect_header(self, octets data, Py_ssize_t size) except -1
    cdef void find_gtube(self, octets data, Py_ssize_t size) noexcept
    cdef void find_encoded_gtube(self, octets data, Py_ssize_t size) noexcept
    cdef Content snapshot(self)
    cdef bytes header_bytes(self)


cdef Content new_content(Budget budget, Py_ssize_t keep)
