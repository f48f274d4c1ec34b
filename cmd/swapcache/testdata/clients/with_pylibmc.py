"""Uses pylibmc in both protocols. The arguments are HOST PORT."""
import os
import sys

import pylibmc

for binary in (False, True):
    mc = pylibmc.Client([":".join(sys.argv[1:3])], binary=binary, behaviors={"cas": True})
    assert mc.flush_all()
    assert mc.get("a") is None

    items = {f"key{i}": i for i in range(200)} | {"object": {"x": 1.5}, "large": os.urandom(500_000)}
    assert mc.set_multi(items, time=100) == []
    assert mc.get_multi([*items, "absent"]) == items

    assert not mc.add("key1", 0)
    assert mc.incr("key1", 5) == 6
    assert mc.touch("key1", 50)
    _, cas = mc.gets("key1")
    assert mc.cas("key1", "new", cas)
    assert not mc.cas("key1", "late", cas)
    assert mc.append("key1", "er") and mc.get("key1") == "newer"
    assert mc.delete("key1") and not mc.delete("key1")

    assert mc.set("key2", "gone", time=-1)  # which is how Django says not to cache
    assert mc.get("key2") is None
    assert int(mc.get_stats()[0][1]["curr_items"]) == 200
print("ok")
