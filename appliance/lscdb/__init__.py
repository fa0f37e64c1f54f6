"""The local spam-countering database (X.1243, 6.1): LMDB with msgpack values."""
