"""Results for people: tables, plots and the HTML report.

- Text: `tables` (results), `advice` (a plan in sentences), `markup` (Markdown, CSV and LaTeX).
- Pictures: `plots` (of runs and plans), `canvas` (their style and files).
- HTML: `page` (fills the template `report.html`), `site_map` (its map).
"""
