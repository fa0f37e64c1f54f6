from libc.stdint cimport uint32_t

from .octets cimport octets

cdef enum Kind:
    SPACE
    SYMBOL
    IDEOGRAPH  # Of a script that puts no spaces between words.
    DIGIT
    LATIN
    CYRILLIC
    GREEK
    LETTER
    INVISIBLE
    SEVERAL  # It folds to several characters.


cdef Kind kind_of(uint32_t folded) noexcept
cdef str normalise_utf8(octets data, Py_ssize_t size)
