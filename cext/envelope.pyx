"""A transaction's sender and recipients, and the finished message that carries them."""
cimport cython

from .octets cimport copy_of

import re

from .ehf import check_message
from .headers import decode_text

cdef Py_ssize_t MAX_ENVELOPE = 512 * 1024  # Some 15,000 recipients.
cdef Py_ssize_t MAX_PATH = 1024  # RFC 5321 asks for 256.

cdef object PATH = re.compile(rb'\s*+(?:<(?:@[^:>]*+:)?((?:"(?:[^"\\]|\\.)*+"|[^>])*+)>|(\S*))')


@cython.final
@cython.no_gc
cdef class Envelope(Buffer):
    cdef int add_recipient(self, bytes path) except -1:
        if self.size == 0:
            self.append(b"\n", 1)
        self.offered += 1
        path += b"\n"
        return self.append(path, len(path))

    cdef list paths(self):
        """The sender's comes first. One that the limit cut short is left out."""
        return copy_of(self.data, self.size).split(b"\n")[:-1] or [b""]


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


cdef Envelope new_envelope(Budget budget, bytes sender):
    cdef Envelope envelope = Envelope.__new__(Envelope)
    envelope.budget = budget
    envelope.limit = MAX_ENVELOPE
    if sender is not None:
        envelope.has_sender = envelope.is_open = True
        sender += b"\n"
        envelope.append(sender, len(sender))
    return envelope


cdef Mail new_mail(Envelope envelope, Content content):
    cdef Mail mail = Mail.__new__(Mail)
    cdef list paths = [decode_text(path) for path in envelope.paths()]
    mail.content = content
    mail.sender = paths[0] if envelope.has_sender else None
    mail.recipients = tuple(paths[1:])
    mail.offered = envelope.offered
    mail.anomalies = {"over_limit": "recipients"} if envelope.overflowed else {}
    return mail


cdef bytes path_in(bytes argument):
    """The address in `FROM:<a@b> SIZE=1`, without brackets, source route or parameters."""
    found = PATH.match(argument.partition(b":")[2][:MAX_PATH])
    return (found.group(1) or found.group(2) or b"").strip().removeprefix(b"<")
