"""A transaction's sender and recipients, and the finished message that carries them."""
cimport cython

import re

from .ehf import check_message
from .headers import decode_text

cdef Py_ssize_t MAX_KEPT_RECIPIENTS = 10_000
cdef Py_ssize_t MAX_PATH = 1024  # RFC 5321 asks for 256.
cdef Py_ssize_t STRING_OVERHEAD = 64

cdef object PATH = re.compile(rb'\s*+(?:<(?:@[^:>]*+:)?((?:"(?:[^"\\]|\\.)*+"|[^>])*+)>|(\S*))')


@cython.final
@cython.no_gc
cdef class Envelope(Charged):
    cdef int add_recipient(self, str recipient) except -1:
        """False if it could only be counted."""
        self.offered += 1
        if self.recipients is None:
            self.recipients = []
        elif len(self.recipients) >= MAX_KEPT_RECIPIENTS:
            return False
        elif not self.charge(STRING_OVERHEAD + len(recipient)):
            return False
        self.recipients.append(recipient)
        return True


@cython.final
@cython.no_gc
cdef class Mail:
    cdef int check(self, double now) except -1:
        self.subject, self.author, found = check_message(
            self.content.header_bytes(), self.sender, self.offered, now
        )
        self.anomalies.update(found)
        if self.content.header.overflowed:
            self.anomalies["over_limit"] = "header size"
        return 0


cdef Envelope new_envelope(Budget budget, str sender):
    cdef Envelope envelope = Envelope.__new__(Envelope)
    envelope.budget = budget
    envelope.sender = sender
    envelope.is_open = sender is not None
    return envelope


cdef Mail new_mail(Envelope envelope, Content content):
    cdef Mail mail = Mail.__new__(Mail)
    mail.content = content
    mail.sender = envelope.sender
    mail.recipients = tuple(envelope.recipients or ())
    mail.offered = envelope.offered
    mail.anomalies = {}
    return mail


cdef str path_in(bytes argument):
    """The address in `FROM:<a@b> SIZE=1`, without brackets, source route or parameters."""
    found = PATH.match(argument.partition(b":")[2][:MAX_PATH])
    return decode_text((found.group(1) or found.group(2) or b"").strip().removeprefix(b"<"))
