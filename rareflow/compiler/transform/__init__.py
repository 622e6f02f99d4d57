"""From independent standard normals to dependent inputs and fields."""
