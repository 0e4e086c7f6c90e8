"""Objects cross in small chunks, one after another."""

import numpy as np

from cbf_safety_filter.scenes.channel import Assembler, chunks


def test_arrays_of_any_size_arrive_whole_and_writable():
    records = np.zeros(3000, [("a", float, 3), ("b", np.int64)])
    records["b"] = np.arange(3000)
    items = [("tree", records, np.zeros(0), np.arange(4000.0)), ("text" * 9000,)]
    stream = [chunk for item in items for chunk in chunks(item)]
    assert max(map(len, stream)) <= 16_000
    tree, text = filter(None, map(Assembler().take, stream))
    assert text == items[1] and all(map(np.array_equal, tree, items[0]))
    assert tree[1].flags.writeable and tree[1].flags.aligned
