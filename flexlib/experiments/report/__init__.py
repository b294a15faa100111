"""A study's figures, tables and page, all made from its store.

- stages.py lists the steps, and results.py reads the plan and the summary for them.
- figures.py makes the figures, and hands each kind to its module, such as curves.py.
- study_tables.py writes the tables, with those of measure_tables.py, break_even.py and claims.py.
  table_formats.py and latex.py turn a table into text.
- page.py fills page.html.jinja, with opening.py, findings.py and warned_trials.py.
- words.py, numerals.py and escaping.py turn keys, numbers and users' text into what readers see.
"""
