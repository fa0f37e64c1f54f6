"""Modality detection (X.1243, 7.2.4): what a part is, by its first bytes and never by its label."""

import re
from functools import cache

MODALITIES = ("text", "image", "audio", "video", "archive", "program", "document", "other")

_ZIP = rb"PK\x03\x04.{26}"  # The first member's name follows.
_BINARY = rb"(?=.{0,62}[\x00-\x08])"  # For marks that a sentence could begin with.
_SCRIPT = rb"(?:\xef\xbb\xbf)?\s*"

# The first that fits is taken.
SIGNATURES = (
    ("image", "jpeg", rb"\xff\xd8\xff"),
    ("image", "png", rb"\x89PNG\r\n\x1a\n"),
    ("image", "gif", rb"GIF8[79]a"),
    ("image", "webp", rb"RIFF....WEBP"),
    ("image", "bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    ("image", "tiff", rb"II[*+]\0|MM\0[*+]"),
    ("image", "heif", rb"\0...ftyp(?:hei[cxms]|hevc|mif1|msf1|avi[fs])"),
    ("image", "ico", rb"\0\0\x01\0[\x01-\x40]\0"),
    ("image", "svg", _SCRIPT + rb"(?:<[?!][^>]*>\s*)*<svg[\s>]"),
    ("audio", "wav", rb"(?:RIFF|RF64)....WAVE"),
    ("audio", "mp3", rb"ID3[\x02-\x04]\0|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]" + _BINARY),
    ("audio", "aac", rb"\0...ftypM4[ABP] |\xff[\xf1\xf9]" + _BINARY),
    ("audio", "flac", rb"fLaC[\0\x80]"),
    ("video", "theora", rb"OggS\0.{23}(?:\x80theora|fishead)"),
    ("audio", "ogg", rb"OggS\0"),
    ("audio", "amr", rb"#!AMR"),
    ("audio", "aiff", rb"FORM....AIF[FC]"),
    ("audio", "midi", rb"MThd\0"),
    ("video", "mp4", rb"\0...(?:ftyp|moov|mdat)"),
    ("video", "avi", rb"RIFF....AVI "),
    ("video", "matroska", rb"\x1a\x45\xdf\xa3"),
    ("video", "mpeg", rb"\0\0\x01[\xb3\xba]"),
    ("video", "asf", rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    ("video", "flv", rb"FLV\x01"),
    ("program", "exe", rb"MZ" + _BINARY),
    ("program", "elf", rb"\x7fELF"),
    ("program", "mach-o", rb"\xfe\xed\xfa[\xce\xcf]|[\xce\xcf]\xfa\xed\xfe"),
    ("program", "mach-o", rb"\xca\xfe\xba\xbe\0\0\0[\x01-\x1f]"),
    ("program", "java", rb"\xca\xfe\xba\xbe|" + _ZIP + rb"META-INF/(?:MANIFEST\.MF|[^a-z])"),
    ("program", "android", rb"dex\n0..\0|" + _ZIP + rb"(?:AndroidManifest|classes\.dex)"),
    ("program", "lnk", rb"L\0\0\0\x01\x14\x02\0"),
    ("program", "script", rb"#! ?/|" + _SCRIPT + rb"(?i:@echo off|<\?php)"),
    ("document", "pdf", rb"\s*%PDF-"),
    ("document", "rtf", rb"\{\\rt"),
    ("document", "ole", rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    ("document", "office", _ZIP + rb"(?:\[Content_Types\]|_rels/|docProps/|word/|xl/|ppt/)"),
    ("document", "office", _ZIP + rb"mimetypeapplication/"),
    ("archive", "zip", rb"PK(?:\x03\x04|\x05\x06|\x07\x08)"),
    ("archive", "rar", rb"Rar!\x1a\x07"),
    ("archive", "7z", rb"7z\xbc\xaf\x27\x1c"),
    ("archive", "gzip", rb"\x1f\x8b\x08"),
    ("archive", "bzip2", rb"BZh[1-9]1AY&SY"),
    ("archive", "xz", rb"\xfd7zXZ\0"),
    ("archive", "zstd", rb"\x28\xb5\x2f\xfd"),
    ("archive", "cab", rb"MSCF\0\0\0\0"),
    ("archive", "ace", rb".{7}\*\*ACE\*\*"),
    ("archive", "tar", rb".{257}ustar(?:\0|  \0)"),
    # UTF-16 with its mark, or no control character but those of layout and of ISO 2022.
    ("text", "text", rb"\xff\xfe|\xfe\xff|[^\x00-\x08\x10-\x19\x1c-\x1f]*\Z"),
    ("other", "other", rb""),
)
FORMATS = {format: modality for modality, format, _ in SIGNATURES if format != modality}


def detect(head: bytes) -> tuple[str, str]:
    """The modality and the format."""
    found = _pattern().match(head)
    assert found and found.lastindex
    return SIGNATURES[found.lastindex - 1][:2]


@cache
def _pattern() -> re.Pattern[bytes]:
    return re.compile(b"|".join(b"(%b)" % pattern for _, _, pattern in SIGNATURES), re.DOTALL)
