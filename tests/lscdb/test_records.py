"""Records of senders, as released versions stored them."""

from appliance.lscdb.devices import DeviceRecord, load_devices, prune_devices, save_devices
from appliance.lscdb.greylist import load_passed
from appliance.lscdb.reputation import load_reputations
from appliance.lscdb.store import pack

DEVICE = {
    "direction": "outgoing",
    "name": "laptop",
    "mac": "02:00:00:00:00:66",
    "addresses": ["10.0.0.2"],
    "interface": "lan",
    "first_seen": 1.0,
    "last_seen": 2.0,
    "sessions": 3,
    "messages": 4,
    "refused": 5,
    "helo": "pc",
    "server_name": "mx.example.net",
    "ja4": "t13d",
    "complaint": "554 blocked using bl.example.net",
    "measures": {"direct": {"servers": [16.0, 16.0], "period": [None, None]}},
    "incident": 1.5,
    "evidence": "evidence/a.pcap",
    "last_refused": 2.0,
    "enforced": False,
    "reasons": [["wpf", "servers", 7, "16 different servers"]],
}


def test_stored_records_open_whole(store):
    with store.transaction(write=True) as transaction:
        transaction.put(b"d02:00:00:00:00:66", pack(DEVICE))
        transaction.put(b"r02:00:00:00:00:66", pack({"damp": 0.5, "time": 2.0, "incidents": 1}))
        transaction.put(b"g192.0.2.0/24", pack({"time": 3.0}))
    ((source, record),) = load_devices(store)
    assert DEVICE.items() <= vars(record).items()
    assert load_reputations(store) == {source: (0.5, 2.0, 1, False)}
    assert load_passed(store) == {"192.0.2.0/24": 3.0}


def test_many_devices_do_not_push_out_one_with_an_incident(store):
    records = {str(index): DeviceRecord(last_seen=index) for index in range(10, 20)}
    stale, bot = DeviceRecord(last_seen=1, incident=1), DeviceRecord(last_seen=5, incident=5)
    save_devices(store, records | {"stale": stale, "bot": bot})
    prune_devices(store, seen_before=2, most=3)
    assert set(dict(load_devices(store))) == {"18", "19", "bot"}
