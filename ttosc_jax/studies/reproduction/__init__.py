"""The figures and claims of the paper's section V.

- Computing: `folder` (the whole job), `budgets` (how much), `figures` (what each one sweeps).
- Judging: `claims` (the paper's), `verdicts` (the rule), `ablation` (each change to its learner).
"""
