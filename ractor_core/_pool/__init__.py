"""A concurrent.futures executor whose workers are ractors."""
