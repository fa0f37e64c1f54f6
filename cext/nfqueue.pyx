"""The kernel's packet queue over netlink: batched reads and verdicts, GSO, and fail-open."""
cimport cython
from libc.errno cimport EAGAIN, EINTR, ENOBUFS, errno
from libc.stdint cimport uint8_t, uint16_t, uint32_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from .engine cimport DROP, HOLD, PASS, Engine
from .octets cimport be16, be32, octets
from .packet cimport Frame

import os
import socket
import struct

cdef extern from "<sys/socket.h>" nogil:
    struct iovec:
        void* iov_base
        size_t iov_len

    struct msghdr:
        iovec* msg_iov
        size_t msg_iovlen

    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len

    int recvmmsg(int, mmsghdr*, unsigned int, int, void*)
    ssize_t send(int, const void*, size_t, int)
    enum: MSG_DONTWAIT, SO_RCVBUFFORCE

cdef extern from "<linux/netfilter.h>":
    enum: NF_ACCEPT, NF_DROP

cdef extern from "<linux/netlink.h>":
    struct nlmsghdr:
        uint32_t nlmsg_len
        uint16_t nlmsg_type, nlmsg_flags

    struct nlattr:
        uint16_t nla_len, nla_type

    enum: NETLINK_NETFILTER, NLM_F_REQUEST, NLMSG_ERROR

cdef extern from "<linux/netfilter/nfnetlink_queue.h>":
    enum:
        NFNL_SUBSYS_QUEUE
        NFQNL_MSG_PACKET, NFQNL_MSG_VERDICT, NFQNL_MSG_CONFIG, NFQNL_MSG_VERDICT_BATCH
        NFQNL_CFG_CMD_BIND, NFQNL_COPY_PACKET
        NFQA_CFG_CMD, NFQA_CFG_PARAMS, NFQA_CFG_QUEUE_MAXLEN, NFQA_CFG_MASK, NFQA_CFG_FLAGS
        NFQA_CFG_F_FAIL_OPEN, NFQA_CFG_F_GSO
        NFQA_PACKET_HDR, NFQA_VERDICT_HDR, NFQA_PAYLOAD, NFQA_HWADDR, NFQA_SKB_INFO
        NFQA_IFINDEX_INDEV, NFQA_IFINDEX_OUTDEV, NFQA_IFINDEX_PHYSINDEV, NFQA_IFINDEX_PHYSOUTDEV
        NFQA_SKB_CSUMNOTREADY, NFQA_SKB_CSUM_NOTVERIFIED

cdef enum:
    BATCH = 16
    SLOT = 65536 + 4096 + 64  # The odd size spreads the slots over the cache.
    HEADER = 20  # Netlink's and nfnetlink's.
    VERDICT_SIZE = 32
    MAX_VERDICTS = 128
    ROUNDS = 64  # Of reading, before the caller's timers get a turn.

QUEUE_LENGTH = 16384
cdef int RECEIVE_BUFFER = 16 << 20


cdef inline void put_be32(uint8_t* to, uint32_t value) noexcept:
    to[0], to[1], to[2], to[3] = value >> 24, value >> 16, value >> 8, value


cdef bytes attribute(int kind, bytes value):
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) & 3)


@cython.final
cdef class Queue:
    cdef Engine engine
    cdef object socket
    cdef int fd
    cdef uint16_t number
    cdef uint8_t* slots
    cdef mmsghdr[BATCH] messages
    cdef iovec[BATCH] vectors
    cdef uint8_t[MAX_VERDICTS * VERDICT_SIZE] verdicts
    cdef int verdict_count
    cdef bint has_run  # Packets up to `run_end` wait for one verdict that accepts them all.
    cdef uint32_t run_end
    cdef readonly unsigned long long overruns

    def __init__(self, Engine engine not None, uint16_t number):
        cdef int index
        self.engine = engine
        self.number = number
        self.slots = <uint8_t*>malloc(BATCH * SLOT)
        if self.slots == NULL:
            raise MemoryError()
        for index in range(BATCH):
            self.vectors[index] = iovec(self.slots + index * SLOT, SLOT)
            self.messages[index].msg_hdr.msg_iov = &self.vectors[index]
            self.messages[index].msg_hdr.msg_iovlen = 1
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        self.fd = self.socket.fileno()
        try:
            self.bind()
        except OSError:
            self.close()
            raise

    def __dealloc__(self):
        free(self.slots)

    cdef int bind(self) except -1:
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
        except PermissionError:  # As in an unprivileged container.
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        flags = struct.pack(">I", NFQA_CFG_F_FAIL_OPEN | NFQA_CFG_F_GSO)
        # All in one message: a queue that is bound but not yet set up drops packets.
        body = (
            struct.pack(">BBH", 0, 0, self.number)
            + attribute(NFQA_CFG_CMD, struct.pack(">BxH", NFQNL_CFG_CMD_BIND, 0))
            + attribute(NFQA_CFG_PARAMS, struct.pack(">IB", 0xffff, NFQNL_COPY_PACKET))
            + attribute(NFQA_CFG_QUEUE_MAXLEN, struct.pack(">I", QUEUE_LENGTH))
            + attribute(NFQA_CFG_MASK, flags)
            + attribute(NFQA_CFG_FLAGS, flags)
        )
        kind = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_CONFIG
        # No acknowledgement is asked for: packets under rules left by a crash could come before it.
        self.socket.send(struct.pack("=IHHII", 16 + len(body), kind, NLM_F_REQUEST, 0, 0) + body)
        try:
            answer = self.socket.recv(20, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return 0
        kind, error = struct.unpack("=4xH10xi", answer)
        if kind == NLMSG_ERROR:
            raise OSError(-error, os.strerror(-error))
        return 0

    def fileno(self):
        return self.fd

    def close(self):
        self.socket.close()
        self.fd = -1

    def pump(self, double now):
        """Decides on the waiting packets. Returns early if the engine has segments to send."""
        cdef int count, index, error
        for _ in range(ROUNDS):
            with nogil:
                count = recvmmsg(self.fd, self.messages, BATCH, MSG_DONTWAIT, NULL)
                error = errno
            if count < 0:
                if error == ENOBUFS:  # Packets have passed unseen.
                    self.overruns += 1
                    continue
                if error == EAGAIN or error == EINTR:
                    return
                raise OSError(error, os.strerror(error))
            for index in range(count):
                self.on_datagram(self.slots + index * SLOT, self.messages[index].msg_len, now)
            self.flush()
            if self.engine.outbox:
                return

    def release(self, list tokens):
        for token in tokens:
            self.add_verdict(NFQNL_MSG_VERDICT, NF_ACCEPT, token)
        self.flush()

    cdef int on_datagram(self, octets data, Py_ssize_t size, double now) except -1:
        cdef nlmsghdr header
        while size >= HEADER:
            memcpy(&header, data, sizeof(header))
            if not HEADER <= header.nlmsg_len <= <size_t>size:
                break
            # Anything else is the error for a verdict on a packet that the kernel had dropped.
            if header.nlmsg_type == NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_PACKET:
                self.on_packet(data + HEADER, header.nlmsg_len - HEADER, now)
            data += (header.nlmsg_len + 3) & ~3
            size -= (header.nlmsg_len + 3) & ~3
        return 0

    cdef int on_packet(self, octets data, Py_ssize_t size, double now) except -1:
        cdef Frame frame
        cdef nlattr header
        cdef uint32_t packet_id = 0, checksum = 0
        cdef int kind
        memset(&frame, 0, sizeof(frame))
        while size >= 8:
            memcpy(&header, data, sizeof(header))
            if not 4 <= header.nla_len <= size:
                break
            kind = header.nla_type
            if kind == NFQA_PAYLOAD:
                frame.data = data + 4
                frame.size = header.nla_len - 4
            elif kind == NFQA_PACKET_HDR:
                packet_id = be32(data + 4)
            elif kind == NFQA_IFINDEX_INDEV:
                frame.in_device = be32(data + 4)
            elif kind == NFQA_IFINDEX_OUTDEV:
                frame.out_device = be32(data + 4)
            elif kind == NFQA_IFINDEX_PHYSINDEV:
                frame.in_bridge_port = be32(data + 4)
            elif kind == NFQA_IFINDEX_PHYSOUTDEV:
                frame.out_bridge_port = be32(data + 4)
            elif kind == NFQA_HWADDR and be16(data + 4) == 6:
                frame.source_mac = data + 8
            elif kind == NFQA_SKB_INFO:
                checksum = be32(data + 4) & (NFQA_SKB_CSUMNOTREADY | NFQA_SKB_CSUM_NOTVERIFIED)
            data += (header.nla_len + 3) & ~3
            size -= (header.nla_len + 3) & ~3
        frame.checksum_trusted = checksum != NFQA_SKB_CSUM_NOTVERIFIED

        cdef int decision = self.engine.inspect(&frame, now)
        if decision == PASS and not self.engine.held:  # A batch would release held packets too.
            self.has_run = True
            self.run_end = packet_id
            return 0
        self.end_run()
        if decision == HOLD:
            return self.engine.hold(packet_id)
        return self.add_verdict(
            NFQNL_MSG_VERDICT, NF_DROP if decision == DROP else NF_ACCEPT, packet_id
        )

    cdef int end_run(self) except -1:
        if self.has_run:
            self.has_run = False
            self.add_verdict(NFQNL_MSG_VERDICT_BATCH, NF_ACCEPT, self.run_end)
        return 0

    cdef int add_verdict(self, int kind, uint32_t verdict, uint32_t packet_id) except -1:
        cdef uint8_t* message = self.verdicts + self.verdict_count * VERDICT_SIZE
        cdef nlmsghdr header
        cdef nlattr verdict_header = nlattr(12, NFQA_VERDICT_HDR)
        memset(&header, 0, sizeof(header))
        header.nlmsg_len = VERDICT_SIZE
        header.nlmsg_type = NFNL_SUBSYS_QUEUE << 8 | kind
        header.nlmsg_flags = NLM_F_REQUEST
        memcpy(message, &header, sizeof(header))
        put_be32(message + 16, self.number)
        memcpy(message + HEADER, &verdict_header, 4)
        put_be32(message + HEADER + 4, verdict)
        put_be32(message + HEADER + 8, packet_id)
        self.verdict_count += 1
        if self.verdict_count == MAX_VERDICTS:
            self.flush()
        return 0

    cdef int flush(self) except -1:
        cdef ssize_t sent
        cdef int error
        self.end_run()
        while self.verdict_count:
            with nogil:
                sent = send(self.fd, self.verdicts, self.verdict_count * VERDICT_SIZE, 0)
                error = errno
            if sent >= 0:
                self.verdict_count = 0
            elif error != EINTR:
                raise OSError(error, os.strerror(error))
        return 0
