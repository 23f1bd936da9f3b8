import pickle

from agents.runtime.recent import Recent


def made(recent, keys):
    """The keys whose values had to be made."""
    calls = []
    for key in keys:
        assert recent.of(key, lambda key=key: calls.append(key) or key.upper()) == key.upper()
    return "".join(calls)


def test_the_oldest_value_makes_way():
    assert made(Recent(2), "abbacba") == "abca"


def test_a_city_keeps_nothing():
    assert made(Recent.if_few(100_000, 2), "aa") == "aa"


def test_a_saved_run_leaves_the_values_out():
    recent = Recent(2)
    made(recent, "ab")
    assert made(pickle.loads(pickle.dumps(recent)), "aba") == "ab"
