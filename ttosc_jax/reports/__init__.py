"""What people read: the HTML report, and the description of their files."""
