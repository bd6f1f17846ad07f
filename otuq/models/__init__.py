"""Models, and the one path by which every run of them is made.

A workflow opens `Model.running` and asks its `Runner` for batches of runs. The runner takes them from a `Dispatcher`,
which looks each run up in the store, or else has it made here or by workers. Imports point down this list:

- `shared`, `given_runs`, `gradients`: several workflows on one runner, given runs, and derivatives;
- `model`, `runner`, `dispatch`: that path;
- `store/`, `parallel/`, `external/`: stored runs, workers, and programs;
- `identity`, `source_code`: what tells one model from another;
- `adapters`, `returns`, `formula`, `outcomes`, `file_access`: calling a model, and reading what it gives.
"""
