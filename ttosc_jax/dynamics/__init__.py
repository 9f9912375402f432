"""What a real edge adds to the paper's model, one option a file."""
