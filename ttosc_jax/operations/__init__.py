"""For operators: what their files hold, and a plan for the next frame."""
