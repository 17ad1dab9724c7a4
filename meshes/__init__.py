"""Meshes with named regions and boundaries: built-in shapes, files, and refinement."""
