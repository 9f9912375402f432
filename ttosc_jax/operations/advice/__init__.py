"""What an operator asks of one deployment that is applied once and kept.

- Choosing it: `aims` (the demand to plan for, and the search), `decision` (what is proposed),
  `weighing` (its weights).
- Testing it: `rules` (how proxies route), `judge` (what requests then meet), `headroom` (how far
  the peak can grow), `defaults` (assumed values that matter), `summary` (these, and the verdict).
"""
