"""What is in the image, without booting it."""

import os
import re
import socket
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

from guests import HERE, host


def files_with(texts, *folders, options=()):
    patterns = [word for text in texts for word in ("-e", text)]
    found = subprocess.run(["grep", "-rlF", *options, *patterns, *folders], capture_output=True)
    assert found.returncode in (0, 1), found.stderr
    return found.stdout.decode().split()


def own_folders(lab):
    return [lab.system / name for name in ("etc", "home", "root", "tmp", "usr/local", "var")]


def test_it_is_at_most_250_mb(lab):
    assert lab.image.stat().st_size <= 250e6


def test_it_has_no_compiler(lab):
    programs = [path.name for path in lab.system.glob("usr/*bin/*")]
    assert "igcs" in programs
    compiler = re.compile(r"(.*-)?(cc|gcc|g\+\+|cpp|clang|as|ld|make|cython3?|pip3?)(-\d+)?")
    assert not [name for name in programs if compiler.fullmatch(name)]


def test_it_has_no_password_key_or_identity(lab):
    shadow = (lab.system / "etc/shadow").read_text().splitlines()
    assert {line.split(":")[1] for line in shadow} <= {"*", "!", "!*"}
    assert not files_with(["PRIVATE KEY-----", "ssh-ed25519 A", "ssh-rsa A"], *own_folders(lab))
    assert not (lab.system / "etc/machine-id").read_text()
    assert not list(lab.system.glob("var/lib/*/random-seed"))


def test_it_has_no_package_source_or_proxy(lab):
    for path in ("etc/apt", "var/lib/apt", "etc/pip.conf", "root/.config", "root/.netrc"):
        assert not (lab.system / path).exists()
    addresses = host("apt-get", "indextargets", "--format", "$(REPO_URI)").split()
    addresses += re.findall(r'(?i)proxy\S* "(\w+://.*)"', host("apt-config", "dump"))
    addresses += [url for name, url in os.environ.items() if re.search("(?i)proxy|index", name)]
    hosts = {urlsplit(address).hostname for address in addresses} - {None, "localhost", "127.0.0.1"}
    assert not files_with([*hosts, "_proxy=", "_PROXY="], *own_folders(lab))


def test_it_has_nothing_of_the_build_machine(lab):
    assert (lab.system / "etc/hostname").read_text() == "igcs\n"
    paths = [
        HERE.parents[2],
        Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "igcs"),
    ]
    marks = [f"{path}/" for path in paths]
    for secret in (Path("/etc/machine-id"), *Path("/etc/ssh").glob("*.pub")):
        marks += [word for word in secret.read_text().split() if len(word) >= 32]
    assert not files_with(marks, lab.system)
    # A host name may be an ordinary word, so it is sought where one would be written.
    name = socket.gethostname()
    assert not files_with([f"@{name}"], *own_folders(lab), options=["-wI"])
    assert name in ("igcs", "localhost") or name not in (lab.system / "etc/hosts").read_text()
    assert not list(lab.system.glob("usr/local/share/ca-certificates/*"))
    assert (lab.system / "etc/resolv.conf").is_symlink()
