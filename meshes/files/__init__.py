"""From a mesh file to a Domain: its format, elements, groups and fields."""
