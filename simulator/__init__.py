"""A run in virtual time: the product's own state machines and accounts, in a modelled world.

The world is written apart from the planner's beliefs, so that a wrong belief shows.
"""
