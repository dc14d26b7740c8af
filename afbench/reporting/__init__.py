"""Present results as terminal text, Markdown, LaTeX, CSV, JSON and self-contained HTML pages.

Each table is built once, as a `TextTable` (see `tables`), and is then rendered in whichever format is needed.

- For `afbench run`: `leaderboard` defines the object that `afbench.run` returns, `run_summary` builds the short
  terminal output, and `leaderboard_page` renders the HTML page. The tables for all three come from
  `leaderboard_tables`, `budget_tables` and `change_tables`, and `changed_queries` collects examples of queries that
  improved or got worse.
- For `afbench compare` and `afbench report`: `comparison` builds the tables, and `report` renders the page.
- For `afbench evaluate`: `pex_text` and `csv_and_json` write the results for every query and reference, and `summary`
  builds the tables of totals.
- For `afbench explain`: `explanation` plots one query as a text timeline.
- Used by several commands: `captions` (recurring caption text), `terminal` (printing), `figures` (plots), `clips`
  (embedded audio) and `pages` (rendering of the Jinja templates in the folder `page/`).
"""
