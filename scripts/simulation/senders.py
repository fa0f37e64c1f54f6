"""How each kind of simulated sender behaves. These habits are assumed, not measured."""

from random import Random

from scripts.simulation.network import Host, Network, Process
from scripts.simulation.talk import Letter, Line, conversation

MINUTE, HOUR, DAY = 60, 3600, 86400
HELOS = (
    *("smtpclient.apple", "[127.0.0.1]", "[{address}]", "localhost", "localhost.localdomain"),
    *("DESKTOP-7K2M9QX", "LAPTOP_ann", "anns-macbook.local", "android-5f2c", "dummy.example"),
)
SUBMISSION = ((587, "starttls"), (465, "tls"), (587, "plain"))


def servers(random: Random, count: int, networks: int) -> list[str]:
    """Addresses from the reserved 240/4, in that many different /16s."""
    prefixes = [f"{random.randint(240, 254)}.{random.randrange(256)}" for _ in range(networks)]
    return [f"{random.choice(prefixes)}.{index // 250}.{1 + index % 250}" for index in range(count)]


def direct_bot(network: Network, host: Host, random: Random, security: str, gap: float) -> Process:
    """The seed decides what else gives it away. Some bots show nothing but their many servers."""
    targets = servers(random, 2000, random.choice((1, 5, 200)))
    changes_name, unknown = random.random() < 0.5, random.choice((0, 0.3, 0.8))
    is_regular, pipelines = random.random() < 0.5, random.random() < 0.5
    while True:
        helo = f"pc{random.randrange(10**6) * changes_name}.example.com"
        letters = [Letter(random.randint(400, 4000), is_refused=random.random() < unknown)]
        lines = conversation(helo, letters, security, pipelines=pipelines, logs_in=False)
        is_silent = random.random() < unknown / 4
        yield from network.session(host, random.choice(targets), 25, None if is_silent else lines)
        yield gap if is_regular else random.expovariate(1 / gap)


def stolen_login(network: Network, host: Host, random: Random, per_session: int) -> Process:
    (server,) = servers(random, 1, 1)
    port, security = random.choice(SUBMISSION if per_session == 1 else SUBMISSION[:2])
    gap, pipelines = random.choice((0, 0.5, 5)), random.random() < 0.5
    size, recipients = random.choice((100, 1000, 20000)), random.choice((1, 1, 10))
    while True:
        letters = [Letter(size + random.randrange(80), recipients, gap) for _ in range(per_session)]
        lines = conversation("pc.example.com", letters, security, pipelines=pipelines, logs_in=True)
        yield from network.session(host, server, port, lines)
        yield 1


def person(network: Network, host: Host, random: Random, merges: bool = False) -> Process:
    accounts = [
        (servers(random, 30, 4), *random.choice(SUBMISSION), random.choice(HELOS))
        for _ in range(random.randint(1, 3))
    ]
    pipelines, daily = random.random() < 0.5, random.choice((1, 1, 3, 3, 10, 30))

    def send(letters: list[Letter], account: int) -> Process:
        pool, port, security, helo = accounts[account]
        name = helo.format(address=host.address)
        lines = conversation(name, letters, security, pipelines=pipelines, logs_in=True)
        return network.session(host, random.choice(pool), port, lines)

    next_merge = network.now + random.uniform(0, 2 * DAY)
    while True:
        yield random.expovariate(daily / DAY)
        if merges and network.now > next_merge:
            next_merge = network.now + random.uniform(DAY, 3 * DAY)
            letters = [Letter(2000 + n, pause=random.choice((0, 0.2, 2))) for n in range(100)]
            per_session = random.choice((1, 10, 100))
            for at in range(0, 100, per_session):
                yield from send(letters[at : at + per_session], 0)
        size, recipients = random.choice((300, 1500, 40000)), random.choice((1, 1, 1, 2, 5, 60))
        letter = Letter(size, recipients, is_refused=random.random() < 0.03)
        yield from send([letter], random.randrange(len(accounts)))


def printer(network: Network, host: Host, random: Random) -> Process:
    pool, security = (
        servers(random, random.choice((1, 5, 12)), 3),
        random.choice(("plain", "starttls")),
    )
    while True:
        yield random.expovariate(2 / DAY)
        for _ in range(random.choice((1, 3, 40))):
            scan = [Letter(8000, is_sloppy=True)]
            lines = conversation("BRN30055C", scan, security, pipelines=False, logs_in=False)
            yield from network.session(host, random.choice(pool), 25, lines)
            yield random.uniform(5, 60)


def retrying_client(network: Network, host: Host, random: Random) -> Process:
    """Its server is down for six hours: silent, turning all away, or refusing each message."""
    pool, port = servers(random, random.choice((1, 5)), 2), random.choice((25, 587))
    gap, fault = random.choice((2, 30, 300)), random.choice(("silent", "busy", "refusing"))
    yield random.uniform(0, 6 * DAY)
    mended = network.now + (6 * HOUR if gap > 2 else HOUR)
    while (is_down := network.now < mended) or not host.delivered:
        letters = [Letter(is_refused=is_down)]
        lines = list(conversation("pc.local", letters, "plain", pipelines=True, logs_in=False))
        if is_down and fault == "busy":
            lines = [Line(False, b"421 4.3.2 Service not available\r\n")]
        is_silent = is_down and fault == "silent"
        yield from network.session(host, random.choice(pool), port, None if is_silent else lines)
        yield gap


def mail_server(network: Network, host: Host, random: Random) -> Process:
    """Each day it sends a newsletter to 1,000 servers at once, beside its usual mail."""
    world = servers(random, 1500, 400)
    while True:
        for gap in [0.1] * 1000 + [MINUTE] * 1400:
            letters = [Letter(300, is_refused=random.random() < 0.1)]
            security = random.choice(("plain", "starttls"))
            lines = conversation(
                "mail.example.org", letters, security, pipelines=True, logs_in=False
            )
            yield from network.session(host, random.choice(world), 25, lines)
            yield random.expovariate(1 / gap)


def new_leases(hosts: list[Host], random: Random) -> Process:
    """Each night the hosts' addresses are dealt out again."""
    while True:
        yield DAY
        addresses = [host.address for host in hosts]
        random.shuffle(addresses)
        for host, address in zip(hosts, addresses, strict=True):
            host.address = address
