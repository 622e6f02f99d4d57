"""Reports and notebook cells."""
