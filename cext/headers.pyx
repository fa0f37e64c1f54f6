"""Header fields (RFC 5322) and encoded words (RFC 2047). Every pattern runs in linear time."""
import re
from binascii import Error as Base64Error
from binascii import a2b_base64, a2b_qp
from encodings.aliases import aliases

cdef Py_ssize_t MAX_FIELDS = 4096
cdef Py_ssize_t MAX_PARSED = 8192  # Of one field's value.

cdef object FIELD_NAME = re.compile(rb"([!-9;-~]{1,200})[ \t]{0,20}:")
cdef object ENCODED_WORD = re.compile(rb"=\?([\w.:*-]{1,60})\?([bBqQ])\?([^?]*)\?=")
cdef object QUOTED = re.compile(rb'"(?:[^"\\]|\\.?)*+"?|\((?:[^()\\]|\\.?)*+\)?')
cdef object MAILBOX = re.compile(rb"(?<![^\s<,:;])[^\s<>,:;@]++@[^\s<>,;@]++")
cdef object DATE = re.compile(
    rb"\s*+(?:[a-z]{3,9}\s*+,?\s*+)?(\d\d?)[ -]++([a-z]{3})[ -]++(\d{2,4})\s++"
    rb"(\d\d?):(\d\d?)(?::(\d\d?))?\s*+(?:([+-])(\d\d):?(\d\d))?"
)
cdef list MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()

# A sender's label is looked up only here: Python would cache every unknown name for ever.
cdef dict CHARSETS = {name: name for name in (*aliases.values(), "koi8_u", "cp874")} | aliases | {
    # Mail so labelled commonly uses the larger set.
    "gb2312": "gb18030", "gbk": "gb18030", "iso_8859_1": "cp1252", "us_ascii": "utf_8",
    "ks_c_5601_1987": "cp949", "shift_jis": "cp932", "windows_874": "cp874",
    "iso_8859_8_i": "iso8859_8",
}


def split_fields(bytes header):
    """Returns unfolded values by lower-case name, and whether each line belonged to a field."""
    cdef dict fields = {}
    cdef list folds = None, found = []
    cdef bytes line
    cdef bint well_formed = True
    for line in header.split(b"\n", 8 * MAX_FIELDS):
        line = line.removesuffix(b"\r")
        if not line or len(found) == MAX_FIELDS:
            break
        if line[0] in b" \t" and folds is not None:
            folds.append(line)
            continue
        name = FIELD_NAME.match(line)
        if name is None:
            well_formed = False
            folds = None
        else:
            folds = [line[name.end():]]
            found.append((name.group(1).lower(), folds))
    for key, folds in found:
        fields.setdefault(key, []).append(b"".join(folds).strip(b" \t")[:MAX_PARSED])
    return fields, well_formed


def decode_text(bytes raw, str charset=None):
    """Tries the named charset, then UTF-8, then takes the bytes as Windows-1252."""
    for name in (charset, "utf_8"):
        if name is not None:
            try:
                return raw.decode(name)
            except (LookupError, ValueError):
                pass
    return raw.decode("cp1252", "replace")


cdef bytes word_bytes(bytes encoding, bytes text):
    if encoding in b"qQ":
        return a2b_qp(text, header=True)
    try:
        return a2b_base64(text + b"==")
    except Base64Error:
        return text


def decode_words(bytes value):
    if b"=?" not in value:
        return decode_text(value)
    cdef list runs = []  # [charset, bytes]: a character may be split between two words.
    cdef Py_ssize_t at = 0
    for word in ENCODED_WORD.finditer(value):
        between = value[at:word.start()]
        if between.strip() or not runs:
            runs.append([None, between])
        label = word.group(1).partition(b"*")[0].decode().lower().replace("-", "_")
        charset = CHARSETS.get(label, "utf_8")
        if runs[-1][0] != charset:
            runs.append([charset, b""])
        runs[-1][1] += word_bytes(word.group(2), word.group(3))
        at = word.end()
    runs.append([None, value[at:]])
    return "".join([decode_text(raw, charset) for charset, raw in runs])


def first_mailbox(bytes value):
    """The first address of an address field, or None."""
    if b'"' in value or b"(" in value:
        value = QUOTED.sub(blank_unless_local_part, value)
    found = MAILBOX.search(value, max(0, value.find(b"<")))
    return decode_text(found.group()) if found else None


def blank_unless_local_part(quoted):
    if quoted.string.startswith(b"@", quoted.end()):
        return b"".join(quoted.group().split())
    return b" "


def parse_date(bytes value):
    """Seconds since 1970, or None. A zone given by name counts as UTC."""
    found = DATE.match(value[:100].lower())
    if found is None or found.group(2) not in MONTHS:
        return None
    cdef long long day = int(found.group(1)), year = int(found.group(3))
    cdef long long month = MONTHS.index(found.group(2)) + 1
    cdef long long hour = int(found.group(4)), minute = int(found.group(5))
    cdef long long second = int(found.group(6) or 0)
    if not 1 <= day <= 31 or hour > 23 or minute > 59 or second > 60:
        return None
    if year < 1000:
        year += 2000 if year < 50 else 1900
    if found.group(7):
        minute -= int(found.group(7) + b"1") * (int(found.group(8)) * 60 + int(found.group(9)))
    if month <= 2:  # Counting years from March puts the leap day last.
        year -= 1
        month += 12
    day += 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5
    return (day - 719469) * 86400 + hour * 3600 + minute * 60 + second
