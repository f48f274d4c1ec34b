"""Uses pymemcache. The arguments are HOST PORT, and the server's certificate if it uses TLS."""
import os
import ssl
import sys

from pymemcache.client.base import Client

tls = ssl.create_default_context(cafile=sys.argv[3]) if sys.argv[3:] else None
mc = Client((sys.argv[1], int(sys.argv[2])), tls_context=tls)
mc.flush_all()
assert mc.get("a") is None

items = {f"key{i}": b"%d" % i for i in range(200)} | {"large": os.urandom(500_000)}
assert mc.set_many(items, expire=100) == []
assert mc.get_many([*items, *(f"{i:0100}" for i in range(30_000))]) == items

assert not mc.add("key1", b"0", noreply=False)
assert mc.incr("key1", 5) == 6
assert mc.touch("key1", 50, noreply=False)
_, cas = mc.gets("key1")
assert mc.cas("key1", b"new", cas) is True
assert mc.cas("key1", b"late", cas) is False
mc.delete("key1")
mc.set("key2", b"gone", expire=-1)
assert mc.get_many(["key1", "key2"]) == {}
assert mc.stats()[b"curr_items"] == 199
print("ok")
