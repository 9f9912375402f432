"""One reader for each file format. Each gives a `Table`.

Text tables: `delimited`, `aligned`. Binary ones: `parquet`, `workbook`. Servers' logs:
`access_logs` and `w3c`, which share `request_lines`. JSON: `json_records`, with `envelopes`
(containers' logs) and `saved_replies` (of metrics stores and search engines). `split_lines` joins
what a runtime has cut, and `coordinates` splits a place in two.
"""
