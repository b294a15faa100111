"""The estimator `data-aided`: semi-blind EM on a specular-plus-diffuse channel.

docs/data-aided.md states the model. `method` is the entry, and `model` holds the objective.
"""
