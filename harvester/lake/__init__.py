"""A lake: a folder or an object store that holds the datasets, and the state of each partition.

```text
montantes_mensais/ano=2024/part-0.parquet             rows
_harvester_lake.json                                  the lake's origin and format
_harvester/state/montantes_mensais/ano=2024.zip       that partition's state
_harvester/next/montantes_mensais/ano=2024.zip        the same, written before the rows
_harvester/state/montantes_mensais/index.zip          a cache of all its partitions' summaries
_harvester/state/montantes_mensais/pending.zip        the dataset's pending work
_harvester/notes.zip                                  what the latest runs left for the next
```
"""
