"""What an operator asks of one deployment that is applied once and kept.

- Choosing it: `aims` (the demand to plan for, and the search), `decision` (what is proposed).
- Testing it: `judge` (routes demand over it), `headroom` (how far the peak can grow), `defaults`
  (assumed values that matter), `summary` (all of these, with the verdict).
"""
