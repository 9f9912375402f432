"""What to deploy, within storage."""
