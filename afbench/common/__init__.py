"""This package holds the utilities that the rest of afbench builds on.

- Messages: `errors`, `notes`, `progress`, `validation`, `numbers` and `markdown`.
- Reading, writing and deleting files safely: `files`, `copying`, `outputs`, `ownership`, `locks`, `archives` and
  `limits`.
- Reusing earlier work: `cache` for arrays that are computed from a file, and `store` for whole folders.
- Running work in parallel: `parallel`, `cluster` and `processes`.
- Basic types and constants: `samples`, `segments`, `names`, `choices` and `version`.
"""
