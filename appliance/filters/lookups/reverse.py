"""Forward-confirmed reverse DNS (RFC 8601, section 3)."""

from ipaddress import ip_address

from appliance.filters.lookups.findings import Finding
from appliance.filters.lookups.resolver import NoAnswer, Resolver

MAX_NAMES = 10


def reversed_labels(address: str) -> str:
    return ip_address(address).reverse_pointer.rsplit(".", 2)[0]


async def check_reverse(resolver: Resolver, client: str) -> Finding:
    address = ip_address(client)
    try:
        names = sorted(await resolver.records(address.reverse_pointer, "PTR"))
        for name in names[:MAX_NAMES]:
            found = await resolver.records(name, "A" if address.version == 4 else "AAAA")
            if address in map(ip_address, found):
                return Finding("reverse_pass", f"the client is {name}")
    except NoAnswer as error:
        return Finding("reverse_unknown", f"the client's name is unknown: {error}")
    if len(names) > MAX_NAMES:
        return Finding("reverse_unknown", f"the client has more than {MAX_NAMES} names")
    if names:
        return Finding("reverse_mismatch", f"the client's name {names[0]} does not lead back to it")
    return Finding("reverse_missing", f"the client {client} has no name in the DNS")
