"""`make bench`: measures planeslam and its peers, and writes the tables of docs/benchmarks.md."""
