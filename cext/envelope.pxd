from .content cimport Content
from .memory cimport Budget, Charged


cdef class Envelope(Charged):
    cdef str sender  # None before MAIL.
    cdef list recipients
    cdef Py_ssize_t offered
    cdef bint is_open  # MAIL was sent and not refused.

    cdef int add_recipient(self, str recipient) except -1


cdef class Mail:
    cdef readonly Content content
    cdef readonly str sender, subject, author
    cdef readonly tuple recipients
    cdef readonly dict anomalies
    cdef bint provisional  # The message so far, at an ambiguous end.

    cdef int check(self, double now) except -1
    cdef Py_ssize_t offered


cdef Envelope new_envelope(Budget budget, str sender)
cdef Mail new_mail(Envelope envelope, Content content)
cdef str path_in(bytes argument)
