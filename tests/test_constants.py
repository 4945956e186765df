import torch

from l0torch.constants import _Cache


def test_the_cache_drops_what_was_used_longest_ago_and_counts_a_key_once():
    cache = _Cache(3_500_000)
    for key in "abbc":
        cache.put(key, torch.empty(1_000_000, dtype=torch.uint8))
    assert cache.get("a") is not None
    cache.put("d", torch.empty(1_000_000, dtype=torch.uint8))
    cache.put("huge", torch.empty(2_000_000, dtype=torch.uint8))
    assert [key for key in [*"abcd", "huge"] if cache.get(key) is not None] == [*"acd"]
