"""What is to be run: the config, the resolved plan, and users' own functions.

- `config`, `sections`: the keys of a study's YAML file. `bundle` finds the shipped ones.
- `plan`: a resolved study, as study.json holds it. `entries` finds what its names stand for.
- `methods`, `needs`: the built-in methods, and what a study can tell a method.
- `cramer_rao`, `linear_bounds`, `energies`: the bounds that a study can list as methods.
- `user_methods`, `user_metrics`, `own_code`, `copies`: finding and calling users' functions.
  `returned_models` keeps the models that those return.
- `products`, `report_files`, `figure_*`, `fonts`, `mathematics`: planning and checking the report.
"""
