"""What all bases share: the request, linear maps, points and grids."""
