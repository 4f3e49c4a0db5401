import random

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.soap.identity import keys_ascend


def test_only_keys_in_strict_order_are_said_to_ascend():
    dataset, chance, proofs = DATASETS["montantes_modularizados"], random.Random(0), 0
    for _ in range(500):
        keys = [
            tuple(chance.choices([0, 1], k=len(dataset.key))) for _ in range(chance.randint(2, 4))
        ]
        keys = sorted(keys) if chance.random() < 0.7 else keys
        rows = pa.table(list(map(list, zip(*keys, strict=True))), names=dataset.key)

        proofs += (ascend := keys_ascend(dataset, rows))

        assert ascend == (keys == sorted(set(keys)))
    assert proofs
