"""Reads a message as it streams by. Only the header is kept."""
cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.string cimport memchr

from binascii import b2a_base64
from hashlib import sha256

from .memory cimport new_buffer
from .octets cimport copy_of

cdef Py_ssize_t MAX_HEADER = 256 * 1024

cdef bytes PATTERN = b"XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X"
GTUBE = PATTERN.decode()
cdef octets GTUBE_BYTES = PATTERN
cdef int GTUBE_SIZE = len(PATTERN)
cdef int GTUBE_STAR = PATTERN.index(b"*")

# In base64 it has three spellings, by its place among the groups of three bytes. The groups at its
# ends also hold its neighbours, and are left out.
cdef Py_ssize_t BASE64_SEARCH = 16 * 1024
cdef int BASE64_SIZE = 88
cdef bytes SPELLINGS = b"".join([b2a_base64(PATTERN[n:])[:BASE64_SIZE] for n in range(3)])


@cython.final
cdef class Lender:
    """Lends memory to hashlib, at less cost than a new memoryview for each packet."""
    cdef octets data
    cdef Py_ssize_t size

    def __getbuffer__(self, Py_buffer* buffer, int flags):
        PyBuffer_FillInfo(buffer, self, <void*>self.data, self.size, True, flags)


cdef Lender lender = Lender()
cdef object update = type(sha256()).update


@cython.final
@cython.no_gc
cdef class Content:
    @property
    def sha256(self):
        return self.digest.hexdigest()

    @property
    def has_gtube(self):
        return self.gtube_matched == GTUBE_SIZE

    cdef int add(self, octets data, Py_ssize_t size) except -1:
        if size == 0:
            return 0
        if self.size < BASE64_SEARCH:
            self.find_encoded_gtube(data, min(size, BASE64_SEARCH - self.size))
        self.size += size
        # hashlib uses the processor's SHA instructions where there are any.
        lender.data = data
        lender.size = size
        update(self.digest, lender)
        if self.in_header:
            self.collect_header(data, size)
        self.find_gtube(data, size)
        return 0

    cdef int collect_header(self, octets data, Py_ssize_t size) except -1:
        cdef Py_ssize_t used = 0
        while used < size and self.in_header:
            if data[used] == c"\n":
                self.in_header = not self.line_is_empty
                self.line_is_empty = True
            elif data[used] != c"\r":
                self.line_is_empty = False
            used += 1
        self.header.append(data, used)
        if self.header.overflowed:
            self.in_header = False
        return 0

    cdef void find_gtube(self, octets data, Py_ssize_t size) noexcept:
        cdef Py_ssize_t at = 0
        cdef int matched = self.gtube_matched
        cdef octets star
        while at < size and matched < GTUBE_SIZE:
            if matched == 0 and size - at > GTUBE_STAR:
                # Base64 has no asterisk, so attachments go by at the speed of memchr.
                star = <octets>memchr(data + at + GTUBE_STAR, c"*", size - at - GTUBE_STAR)
                at = (size if star == NULL else star - data) - GTUBE_STAR
            if data[at] == GTUBE_BYTES[matched]:
                matched += 1
            else:  # The first letter comes again only as the last, so no longer prefix survives.
                matched = data[at] == GTUBE_BYTES[0]
            at += 1
        self.gtube_matched = matched

    cdef void find_encoded_gtube(self, octets data, Py_ssize_t size) noexcept:
        cdef octets spelling = SPELLINGS
        cdef octets first
        cdef Py_ssize_t at
        cdef int index, matched
        for index in range(3):
            at, matched = 0, self.encoded_matched[index]
            while at < size and matched < BASE64_SIZE:
                if matched == 0:
                    first = <octets>memchr(data + at, spelling[0], size - at)
                    if first == NULL:
                        break
                    at = first - data
                if data[at] == spelling[matched]:
                    matched += 1
                elif data[at] > c" ":
                    matched = data[at] == spelling[0]
                at += 1
            self.encoded_matched[index] = matched
            if matched == BASE64_SIZE:
                self.gtube_matched = GTUBE_SIZE
            spelling += BASE64_SIZE

    cdef Content snapshot(self):
        """The message so far, for reading only: it shares the header's buffer."""
        cdef Content copy = Content.__new__(Content)
        copy.digest = self.digest.copy()
        copy.header = self.header
        copy.size = self.size
        copy.gtube_matched = self.gtube_matched
        return copy

    cdef bytes header_bytes(self):
        return copy_of(self.header.data, min(self.header.size, self.size))


cdef Content new_content(Budget budget, Py_ssize_t keep):
    cdef Content content = Content.__new__(Content)
    content.digest = sha256()
    content.header = new_buffer(budget, MAX_HEADER)
    content.in_header = content.line_is_empty = True
    return content
