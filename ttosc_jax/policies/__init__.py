"""Ways to choose a deployment, behind one interface."""
