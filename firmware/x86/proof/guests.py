"""Two QEMU guests, joined by two cables and to nothing else, and driven on their serial ports."""

import gzip
import json
import re
import shlex
import shutil
import socket
import subprocess
from pathlib import Path

from pexpect.fdpexpect import fdspawn

HERE = Path(__file__).parent
PATIENCE = 900
PROMPT = r"root@[\w()-]+:\S*# "
OVMF = "/usr/share/ovmf/OVMF.fd"


def host(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, **options)


class Guest:
    def __init__(self, log, cables, maker, *options):
        command = ["-machine", "q35", "-nodefaults", "-nic", "none", "-display", "none"]
        command += [
            "-vga",
            "std",
            "-chardev",
            "stdio,id=line,signal=off",
            "-serial",
            "chardev:line",
        ]
        for number, cable in enumerate(cables, 1):
            card = f"netdev=n{number},addr={number + 4},mac=52:54:00:00:{maker}:0{number},romfile="
            command += ["-netdev", f"socket,id=n{number},fd={cable.fileno()}"]
            command += ["-device", f"virtio-net-pci,{card}"]
        self._line, theirs = socket.socketpair()
        self._qemu = subprocess.Popen(
            ["qemu-system-x86_64", *command, *options],
            stdin=theirs,
            stdout=theirs,
            pass_fds=[cable.fileno() for cable in cables],
        )
        theirs.close()
        self.console = fdspawn(
            self._line.fileno(), timeout=PATIENCE, encoding="utf-8", codec_errors="replace"
        )
        self.console.logfile_read = log.open("a")

    def cut_power(self):
        self._qemu.kill()
        self._qemu.wait()

    def answer(self, question, text):
        """Returns what was shown before the question."""
        self.console.expect(question)
        self.console.sendline(text)
        return self.console.before

    def log_in(self, password):
        banner = self.answer("login: ", "root")
        self.answer("Password: ", password)
        self.take_shell()
        return banner

    def take_shell(self):
        plain = "bind 'set enable-bracketed-paste off'; stty -echo cols 4000; PS1=; set -o pipefail"
        self.answer(PROMPT, f"{plain}; export TERM=dumb SYSTEMD_PAGER= PATH=/usr/sbin:/usr/bin")
        self.run("dmesg -n 1")

    def attempt(self, command):
        self.console.sendline(f"echo '<''<<'; ( {command} ) </dev/null; echo \">\"\">>$?.\"")
        self.console.expect(r"(?s)<<<\r\n(.*)>>>(\d+)\.")
        output, status = self.console.match.groups()
        return int(status), output.replace("\r", "").strip()

    def run(self, command):
        status, output = self.attempt(command)
        assert status == 0, f"{command}\n{output}"
        return output

    def rows(self, command):
        return [json.loads(line) for line in self.run(command).splitlines() if line[:1] in "{["]

    def wait_for(self, command, seconds=240):
        report = "journalctl --boot --lines 60"
        loop = f"until {command}; do sleep 2; done >/dev/null 2>&1"
        self.run(f"timeout {seconds} bash -c {shlex.quote(loop)} || {{ {report}; false; }}")

    def peer(self, name, job):
        (result,) = self.rows(f"ip netns exec {name} python3 /mnt/peer.py {job}")
        return result


class Lab:
    """The appliance's first port leads to the outside, and its second to a wired laptop."""

    def __init__(self, image, folder):
        self.image, self.folder, self.disk = image, folder, folder / "disk"
        self.appliance = self.outside = None
        self._ours, self._theirs = zip(
            *(socket.socketpair(type=socket.SOCK_DGRAM) for _ in range(2)), strict=True
        )
        self.system = folder / "system"
        self.flash()
        self.pristine = self.disk.rename(folder / "pristine")
        host("unsquashfs", "-q", "-n", "-o", "64M", "-d", self.system, self.pristine)
        self._tools = self._read_only(self._pack_tools(), "tools")

    def close(self):
        for guest in filter(None, (self.appliance, self.outside)):
            guest.cut_power()
        shutil.rmtree(self.system)
        for disk in (self.disk, self.pristine):
            disk.unlink(missing_ok=True)

    def flash(self):
        """As dd does, it leaves the rest of the disk as it was."""
        self.disk.touch()
        with gzip.open(self.image) as image, self.disk.open("r+b") as disk:
            shutil.copyfileobj(image, disk)

    def read(self, name):
        return host("mtype", "-i", f"{self.disk}@@1M", f"::{name}")

    def edit_settings(self, encoding, **values):
        text = self.read("settings.txt")
        for name, value in values.items():
            (line,) = re.findall(rf"(?m)^{name} =.*\n", text)
            text = text.replace(line, f"{name} = {value}\n")
        edited = self.folder / "settings.txt"
        edited.write_text(text, encoding, newline="\r\n")
        host("mcopy", "-o", "-i", f"{self.disk}@@1M", edited, "::")

    def power_on(self, *, uefi_from_usb=False):
        options = ["-m", "256", "-drive", f"if=none,id=disk,format=raw,file={self.disk}"]
        if uefi_from_usb:
            options += ["-bios", OVMF, "-device", "qemu-xhci"]
        device = "usb-storage" if uefi_from_usb else "ide-hd"
        options += ["-device", f"{device},drive=disk,bootindex=0"]
        options += [*self._tools, *self._read_only(self.image, "upgrade")]
        self.appliance = Guest(self.folder / "appliance.log", self._ours, "aa", *options)
        return self.appliance

    def start_outside(self):
        """It borrows the image's kernel and programs, with a shell in place of systemd."""
        self.outside = Guest(
            *(self.folder / "outside.log", self._theirs, "bb", "-m", "256"),
            *("-kernel", self.system / "vmlinuz", "-initrd", self.system / "initrd.img"),
            *("-append", "root=/dev/vda4 init=/bin/bash console=ttyS0 no_timer_check panic=-1"),
            *self._read_only(self.pristine, "system"),
            *self._tools,
        )
        self.outside.take_shell()
        self.outside.run("mount -r /dev/vdb /mnt && /mnt/outside")

    def _read_only(self, path, name):
        drive = f"if=none,id={name},format=raw,readonly=on,file={path}"
        return ["-drive", drive, "-device", f"virtio-blk-pci,drive={name},serial={name}"]

    def _pack_tools(self):
        """What the stations need and the image lacks comes on a disk of its own."""
        tools = self.folder / "tools"
        tools.mkdir()
        packages = "busybox", "libpcsclite1", "wpasupplicant"
        host("apt-get", "-qq", "-oAPT::Sandbox::User=root", "download", *packages, cwd=self.folder)
        for package in self.folder.glob("*.deb"):
            host("dpkg-deb", "-x", package, tools)
        for name in ("lease", "outside", "peer.py", "station"):
            shutil.copy(HERE / name, tools)
        host("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "laptop", "-f", tools / "key")
        self.ssh_key = (tools / "key.pub").read_text().strip()
        host("mksquashfs", tools, self.folder / "tools.squashfs", "-quiet", "-no-progress")
        return self.folder / "tools.squashfs"
