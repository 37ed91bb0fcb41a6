"""Makes our packages take their branches for macOS, and holds them to that system's known rules.

With NOT_LINUX=1, tests/conftest.py runs this and puts its folder on PYTHONPATH, so that every
process of the run has it. The kernel is still Linux, so a pass shows only that we keep these rules:

- There is no /proc, and none of the names in LINUX_ONLY.
- A process that has ever had a second thread must not fork, and `pthread_is_threaded_np` tells.
- urllib asks `_scproxy` for the proxies, which starts a thread.
- uvloop refuses to watch a named FIFO.
- A Unix socket has small buffers and no SOCK_SEQPACKET, and a datagram does not wait for room.
- A datagram to a closed socket fails with EDESTADDRREQ.
- If a packet's descriptors do not fit, `recvmsg` fails, and the packet stays without them.
- `os.access` ignores case, as far as "word" and "Word" go.
"""

import _signal
import _socket
import _thread
import errno
import fcntl
import os
import resource
import select
import signal
import stat
import struct
import sys

PACKAGES = ("ractor_core", "shunter", "reloader", "executor", "interlock")
F_GETPATH, F_PUNCHHOLE, FALLOC_FL_PUNCH_HOLE_KEEP_SIZE = 50, 99, 3
LINUX_ONLY = {
    os: ("memfd_create", "eventfd", "pidfd_open", "sched_getaffinity"),
    signal: ("SIGRTMIN", "SIGRTMAX"),
    _signal: ("SIGRTMIN", "SIGRTMAX"),
    _socket: ("MSG_CMSG_CLOEXEC", "MSG_NOSIGNAL"),
    select: ("epoll",),
}
THREAD_EVENTS = ("_thread.start_new_thread", "_thread.start_joinable_thread")
SOCKET_BUFFER = 2048  # Linux doubles it.
has_had_a_thread = False


def caller_is_ours():
    caller = sys._getframe(1).f_back
    return bool(caller) and str(caller.f_globals.get("__name__")).partition(".")[0] in PACKAGES


def missing_from_sys(name):
    """Linux to libraries, whose compiled parts were built for it, and another system to us."""
    if name != "platform":
        raise AttributeError(f"module 'sys' has no attribute {name!r}")
    is_urllib = sys._getframe(1).f_globals.get("__name__") == "urllib.request"
    return "darwin" if is_urllib or caller_is_ours() else "linux"


def refuse_proc(path):
    if isinstance(path, str | bytes) and os.fsdecode(path).startswith("/proc/"):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def read_link(path, *, dir_fd=None, usual=os.readlink):
    if caller_is_ours():
        refuse_proc(path)
    return usual(path, dir_fd=dir_fd)


def access(path, mode, *, usual=os.access, **options):
    if not caller_is_ours():
        return usual(path, mode, **options)
    folder, name = os.path.split(path)
    spellings = (name, name.lower(), name.capitalize())
    return any(usual(os.path.join(folder, it), mode, **options) for it in spellings)


def is_threaded(stat=os.stat):
    """A thread of compiled code raises no audit event, so it is seen only while it runs."""
    global has_had_a_thread
    has_had_a_thread |= stat("/proc/self/task").st_nlink > 3  # Two, and one for each thread.
    return has_had_a_thread


def start_thread(*arguments, usual=_thread.start_new_thread):
    sys.audit(THREAD_EVENTS[0])
    return usual(*arguments)


def usage_of(who, usual=resource.getrusage):
    """macOS gives the peak of memory in bytes, and Linux in KiB."""
    usage = usual(who)
    return type(usage)((*usage[:2], usage.ru_maxrss * 1024, *usage[3:]))


def forget_threads():
    global has_had_a_thread
    has_had_a_thread = False


def watch_no_fifo(loop_class):
    def add_reader(loop, fd, *arguments):
        if isinstance(fd, int) and is_named_fifo(fd):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        return super(loop_class, loop).add_reader(fd, *arguments)

    if "add_reader" not in vars(loop_class):
        loop_class.add_reader = add_reader


def is_named_fifo(fd, readlink=os.readlink):
    return stat.S_ISFIFO(os.fstat(fd).st_mode) and readlink(f"/proc/self/fd/{fd}")[0] == "/"


def socket_pair(family=_socket.AF_UNIX, kind=_socket.SOCK_STREAM, *more, usual=_socket.socketpair):
    if kind == _socket.SOCK_SEQPACKET:
        raise OSError(errno.EPROTONOSUPPORT, os.strerror(errno.EPROTONOSUPPORT))
    pair = usual(family, kind, *more)
    for end in pair:
        end.setsockopt(_socket.SOL_SOCKET, _socket.SO_SNDBUF, SOCKET_BUFFER)
    return pair


def has_room(sender):
    poller = select.poll()
    poller.register(sender, select.POLLOUT)
    return bool(poller.poll(0))


def send_and_receive_as_macos(channel_class, plain=_socket.socket):
    def sendmsg(channel, *arguments):
        try:
            return plain.sendmsg(channel, *arguments)
        except OSError as error:
            if error.errno in (errno.ECONNREFUSED, errno.ENOTCONN):
                raise OSError(errno.EDESTADDRREQ, os.strerror(errno.EDESTADDRREQ)) from None
            raise

    def recvmsg(channel, size, room, flags):
        _, ancillary, outcome, _ = plain.recvmsg(channel, size, room, flags | _socket.MSG_PEEK)
        for _, _, fds in ancillary:
            for (fd,) in struct.iter_unpack("i", fds):
                os.close(fd)
        if outcome & _socket.MSG_CTRUNC:  # Linux keeps the descriptors too, for the next call.
            raise OSError(errno.EMSGSIZE, os.strerror(errno.EMSGSIZE))
        return plain.recvmsg(channel, size, room, flags)

    channel_class.sendmsg, channel_class.recvmsg = sendmsg, recvmsg


def impose_rules(event, arguments):
    global has_had_a_thread
    if event in ("open", "os.listdir", "os.scandir"):
        if caller_is_ours():
            refuse_proc(arguments[0])
    elif event in THREAD_EVENTS:
        has_had_a_thread = True
    elif event == "os.fork":
        if caller_is_ours() and is_threaded():
            os.write(2, b"A process that has had a thread was about to fork.\n")
            os.abort()
    elif event == "ctypes.dlopen":
        sys.modules["ctypes"].CDLL.pthread_is_threaded_np = staticmethod(is_threaded)
    elif event == "socket.__new__":  # uvloop makes a socket as a loop starts.
        if loop_class := getattr(sys.modules.get("uvloop"), "Loop", None):
            watch_no_fifo(loop_class)
        if (kind := type(arguments[0])).__name__ == "Channel" and "recvmsg" not in vars(kind):
            send_and_receive_as_macos(kind)
    elif event == "socket.sendmsg":
        sender = arguments[0]
        is_local = (sender.family, sender.type) == (_socket.AF_UNIX, _socket.SOCK_DGRAM)
        if is_local and not has_room(sender):
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))


def control_file(fd, command, *arguments, usual=fcntl.fcntl, readlink=os.readlink):
    """Linux has neither F_GETPATH nor F_PUNCHHOLE, and does their jobs by other calls."""
    if command == F_GETPATH:
        if not (path := readlink(b"/proc/self/fd/%d" % fd)).startswith(b"/"):
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        return path.ljust(len(*arguments), b"\0")
    if command != F_PUNCHHOLE:
        return usual(fd, command, *arguments)
    import ctypes

    *_, start, size = map(ctypes.c_int64, struct.unpack("IIqq", *arguments))
    return ctypes.CDLL(None).fallocate(fd, FALLOC_FL_PUNCH_HOLE_KEEP_SIZE, start, size)


def running_this_first(start):
    """The keeper is started without `site`, and a template may have another PYTHONPATH."""

    def start_program(path, command, *arguments, **options):
        if caller_is_ours() and "-c" in command:
            command, at = list(command), command.index("-c") + 1
            first = (
                "from _frozen_importlib_external import SourceFileLoader as L;"
                f" exec(L('_', {__file__!r}).get_code('_'), {{'__file__': {__file__!r}}})"
            )
            command[at] = f"{first}; {command[at]}"
        return start(path, command, *arguments, **options)

    return start_program


if vars(sys).get("platform") == "linux":
    del sys.platform
    sys.__getattr__ = missing_from_sys
    sys.addaudithook(impose_rules)
    os.register_at_fork(after_in_child=forget_threads)
    fcntl.fcntl, os.readlink, _socket.socketpair = control_file, read_link, socket_pair
    fcntl.F_GETPATH, resource.getrusage, os.access = F_GETPATH, usage_of, access
    if sys.version_info < (3, 12):  # It raises no audit event there.
        _thread.start_new_thread = start_thread
    if hasattr(os, "process_cpu_count"):  # On Linux it calls sched_getaffinity.
        os.process_cpu_count = os.cpu_count
    os.posix_spawn, os.execve = map(running_this_first, (os.posix_spawn, os.execve))
    for module, names in LINUX_ONLY.items():
        for name in names:
            vars(module).pop(name, None)
