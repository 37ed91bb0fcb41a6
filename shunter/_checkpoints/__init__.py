"""Checkpoints: sleeping forks of a worker, taken part of the way through its import of the app.

One has run exactly what a cold start runs, in the same order, and has served no request. A fork of
it goes on with the import. `resuming` takes them for --reload and `sharing` for production. Both
leave the fork itself to `forking`, which asks `fork_safety` whether it is safe.
"""
